"""A segment: the records of some utterances, and the postings over them, in one immutable file."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from kwsfst.errors import InputError
from kwsfst.index import postings, written
from kwsfst.index.container import Container, write_container
from kwsfst.index.grams import MOST_TICKS
from kwsfst.index.manifest import SegmentInfo, checksum, new_name
from kwsfst.index.merged import Merged, merge_record
from kwsfst.index.record import Graph, Record
from kwsfst.index.tiers import MERGED, SPELLING, SpellerFor, derive_tiers, ticks_of
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.subwords import Spelling
from kwsfst.lattice.vocabulary import Vocabulary, unite
from kwsfst.runtime.arrays import Array
from kwsfst.values.transcript import Written
from kwsfst.values.utterance import Utterance

# Bounds a writer's memory, and the work of rewriting one segment.
SEGMENT_BYTES = 64 << 20


def key_of(name: str) -> int:
    """A name's 64-bit identity, the same in every index."""
    return xxhash.xxh3_64_intdigest(name.encode("utf-8", "surrogateescape")) - (1 << 63)


def _text(strings: tuple[str, ...] | list[str], separator: str) -> Array:
    return np.frombuffer(separator.join(strings).encode("utf-8", "surrogateescape"), np.uint8)


def _strings(data: Array, separator: str) -> list[str]:
    return data.tobytes().decode("utf-8", "surrogateescape").split(separator)


def _relabelled(labels: Array, maps: dict[int, Array], u: int) -> Array:
    return maps[u].take(labels) if u in maps else labels


class SegmentBuilder:
    """Gathers records of one unit and origin until `write`, which derives the sub-word `tiers` with `speller`."""

    def __init__(self, unit: str, tiers: list[str], speller: SpellerFor | None = None) -> None:
        self.unit, self.tiers, self._speller = unit, tiers, speller
        self.records: list[Record] = []
        self._postings: list[tuple[Array, Array]] = []
        self._merged: list[Merged] = []
        self._first_ticks = [0]
        self._bytes = 0

    @property
    def full(self) -> bool:
        return self._bytes >= SEGMENT_BYTES or self._first_ticks[-1] >= MOST_TICKS // 8

    def add(self, record: Record) -> None:
        place = record.place
        if "\0" in place.name + place.recording + place.channel + place.speaker or not place.name:
            raise InputError("an utterance's name is empty, or holds a NUL character.", utterance=repr(place.name))
        if not (0 <= place.offset < np.inf and 0 <= place.duration < np.inf):
            raise InputError("its offset or duration is negative, or is not a number.", utterance=place.name)
        found = postings.word_hits(record.graph, len(record.vocabulary), len(self.records))
        self._postings.append(found)
        self.records.append(record)
        # Small utterances weigh mostly as Python objects.
        self._bytes += 3000 + 2 * found[1].nbytes + sum(column.nbytes for column in record.columns.values())
        if self.tiers:
            self._merged.append(merge_record(record, self.unit))
            self._first_ticks.append(self._first_ticks[-1] + ticks_of(int(record.graph.state_time[-1])))
            self._bytes += 20 * len(self._merged[-1].start)

    def write(self, folder: Path) -> SegmentInfo:
        records = self.records
        places = [record.place for record in records]
        plain = {
            "key": np.array([key_of(place.name) for place in places], np.int64),
            "recording_key": np.array([key_of(place.recording) for place in places], np.int64),
            "speaker_key": np.array([key_of(place.speaker) for place in places], np.int64),
            "offset": np.array([place.offset for place in places], np.float64),
            # Speech that overlaps another utterance adds nothing to the hours of the index.
            "duration": np.array([0 if "within" in r.columns else r.place.duration for r in records], np.float64),
            "acoustic_scale": np.array([record.acoustic_scale for record in records], np.float64),
            "total": np.array([record.total for record in records], np.float64),
        }
        ragged: dict[str, dict[int, Array]] = defaultdict(dict)
        for u, record in enumerate(records):
            for name, column in record.columns.items():
                ragged[name][u] = column
        meta: dict[str, Any] = {"record": list(ragged), "vocabularies": {}}
        for u, place in enumerate(places):
            ragged["place"][u] = _text([place.name, place.recording, place.channel, place.speaker], "\0")
            ragged["source"][u] = _text([records[u].origin.source], "")

        vocabularies, maps = {}, {}
        for name in dict.fromkeys(name for record in records for name in record.vocabularies):
            vocabularies[name], maps[name] = self._unite(name)
            ragged[name] = {u: _relabelled(column, maps[name], u) for u, column in ragged[name].items()}
        words, to_words = vocabularies["run_label"], maps["run_label"]
        labels = np.concatenate([_relabelled(label, to_words, u) for u, (label, _) in enumerate(self._postings)])
        plain |= postings.invert(labels, np.concatenate([rows for _, rows in self._postings]), len(words))
        if self.tiers:
            assert self._speller
            merged = [m._replace(label=_relabelled(m.label, to_words, u)) for u, m in enumerate(self._merged)]
            first_ticks = np.array(self._first_ticks, np.int32)
            derived, units = derive_tiers(merged, first_ticks, words, self.unit, self.tiers, self._speller)
            plain, vocabularies = plain | derived, vocabularies | units
            ragged |= {
                name: dict(enumerate(pieces)) for name, pieces in zip(MERGED, zip(*merged, strict=True), strict=True)
            }
        for name, vocabulary in vocabularies.items():
            text, cased = _text(vocabulary.words, "\n"), _text(sorted(vocabulary.cased), "\n")
            plain[f"{name}:words"], plain[f"{name}:cased"] = text, cased
            meta["vocabularies"][name] = checksum(text.tobytes() + b"\0" + cased.tobytes())

        columns: dict[str, list[Array]] = {name: [column] for name, column in plain.items()}
        for name, pieces in ragged.items():
            bounds = np.zeros(len(records) + 1, np.int64)
            bounds[1:][list(pieces)] = [len(piece) for piece in pieces.values()]
            columns[name], columns[f"{name}:bounds"] = list(pieces.values()), [np.cumsum(bounds)]
        stored = write_container(folder / new_name(self.unit, "segment"), columns, meta)
        states, arcs = (int(columns[f"{name}:bounds"][0][-1]) for name in ("state_time", "arc_step"))
        seconds, origin = float(plain["duration"].sum()), records[0].origin.shared
        return SegmentInfo(stored, self.unit, self.tiers, len(records), seconds, states, arcs, origin)

    def _unite(self, column: str) -> tuple[Vocabulary, dict[int, Array]]:
        """One vocabulary for a column, and the map into it for each record that needs one."""
        distinct: list[Vocabulary] = []
        position: dict[int, int] = {}
        used = {
            u: record.vocabularies[column] for u, record in enumerate(self.records) if column in record.vocabularies
        }
        for vocabulary in used.values():
            if id(vocabulary) not in position:
                same = distinct and (distinct[-1].words, distinct[-1].cased) == (vocabulary.words, vocabulary.cased)
                distinct += [] if same else [vocabulary]
                position[id(vocabulary)] = len(distinct) - 1
        united, maps = unite(distinct)
        return united, {u: maps[position[id(v)]] for u, v in used.items()} if len(distinct) > 1 else {}


class Segment:
    """A stored segment, mapped into memory."""

    def __init__(
        self,
        folder: Path,
        info: SegmentInfo,
        shared: dict[str, Vocabulary] | None = None,
        opened: Container | None = None,
    ) -> None:
        """Segments that are given one `shared` dictionary read each distinct vocabulary once."""
        self.info = info
        self.container = opened or Container(folder, info.file)
        self._vocabularies = {} if shared is None else shared

    @cached_property
    def live(self) -> Array:
        live = np.ones(self.info.utterances, bool)
        live[self.info.removed] = False
        return live

    def vocabulary(self, column: str = "run_label") -> Vocabulary:
        digest = self.container.meta["vocabularies"][column]
        if digest not in self._vocabularies:
            words, cased = (_strings(self.container.read(f"{column}:{part}"), "\n") for part in ("words", "cased"))
            self._vocabularies.setdefault(digest, Vocabulary(words, filter(None, cased)))
        return self._vocabularies[digest]

    def expected_counts(self) -> Array:
        if not self.info.removed:
            return self.container.read("label_count")
        sizes = np.diff(self.container.read("label_first_posting"))
        rows = self.container.read("postings").reshape(-1, postings.WIDTH)
        posterior = rows[:, postings.POSTERIOR].view(np.float32) * self.live[rows[:, postings.UTTERANCE]]
        return np.bincount(np.repeat(np.arange(len(sizes)), sizes), posterior, len(sizes))

    def spelling(self, tier: str) -> Spelling:
        """How the segment's own labels are spelled. Words that fuzzy search never meets have no variants."""
        first, start, symbols, probability = (self.container.read(f"{tier}.{name}") for name in SPELLING)
        return Spelling(self.vocabulary(f"{tier}.symbols"), first, start, symbols, probability)

    def unit_counts(self, tier: str) -> Array:
        """How often each of a tier's units was heard."""
        units, first, start, symbols, probability = self.spelling(tier)
        weight = np.repeat(self.expected_counts(), np.diff(first)) * probability
        return np.bincount(symbols, np.repeat(weight, np.diff(start)), len(units))

    def piece(self, name: str, u: int) -> Array:
        begin, end = self.container.read(f"{name}:bounds", u, u + 2).tolist()
        return self.container.read(name, begin, end)

    @cached_property
    def _places(self) -> tuple[Array, Array, Array, Array]:
        read = self.container.read
        return read("place"), read("place:bounds"), read("offset"), read("duration")

    def place(self, u: int) -> Utterance:
        text, bounds, offset, duration = self._places
        name, recording, channel, speaker = _strings(text[bounds[u] : bounds[u + 1]], "\0")
        seconds = float(duration[u]) or (int(self.piece("state_time", u)[-1]) / 1000 if self.within(u) else 0.0)
        return Utterance(name, recording, channel, float(offset[u]), seconds, speaker)

    def _pieces(self, names: Sequence[str], u: int) -> dict[str, Array]:
        """Those of the columns in which the utterance has something."""
        return {name: piece for name in names if self.container.has(name) and len(piece := self.piece(name, u))}

    def within(self, u: int) -> str:
        """The utterance that this one overlaps, if it is a further layer of a transcript."""
        return written.within_in(self._pieces(["within"], u))

    def written(self, u: int) -> Written | None:
        return written.words_in(self._pieces(written.COLUMNS, u))

    @property
    def has_turns(self) -> bool:
        """Whether some utterances have their speakers by turn."""
        return self.container.has("turn_speaker")

    def _turns(self, u: int) -> tuple[Array, list[str]]:
        return written.turns_in(self._pieces(written.COLUMNS[1:], u))

    def speakers_at(self, u: int, times: Array) -> Array | str:
        """Who speaks at these times in the recording. A speaker that was given for the whole utterance has it all."""
        place = self.place(u)
        if place.speaker or not self.has_turns:
            return place.speaker
        starts, names = self._turns(u)
        return np.array(names or [""], object)[np.maximum(starts.searchsorted(times - place.offset, "right") - 1, 0)]

    def speakers(self) -> Iterator[tuple[str, Array]]:
        """Names, each with some utterances in which they speak."""
        keys = self.container.read("speaker_key")
        order = keys.argsort(kind="stable")
        for own in np.split(order, np.flatnonzero(keys[order][1:] != keys[order][:-1]) + 1):
            if name := self.place(int(own[0])).speaker:
                yield name, own
            elif self.has_turns:
                for u in own[np.diff(self.container.read("turn_speaker:bounds"))[own] > 0].tolist():
                    yield from ((name, np.array([u])) for name in set(self._turns(u)[1]) if name)

    def origin(self, u: int) -> Origin:
        # Format 1 kept no source.
        source = _strings(self.piece("source", u), "\0")[0] if self.container.has("source") else ""
        return self.info.origin._replace(source=source)

    def record(self, u: int) -> Record:
        """A copy of one utterance's record."""
        meta = self.container.meta
        pieces = {name: self.piece(name, u) for name in meta["record"]}
        columns = {name: piece.copy() for name, piece in pieces.items() if len(piece) or name in Graph._fields}
        vocabularies = {name: self.vocabulary(name) for name in meta["vocabularies"] if name in columns}
        scale, total = (float(self.container.read(name, u, u + 1)[0]) for name in ("acoustic_scale", "total"))
        return Record(self.place(u), scale, total, columns, vocabularies, self.origin(u))
