"""A segment: the records of some utterances, and the postings over them, in one immutable file."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import xxhash

from kwsfst.index import postings, stored, written
from kwsfst.index.container import Container
from kwsfst.index.manifest import SegmentInfo
from kwsfst.index.merged import Merged
from kwsfst.index.record import DROPPED_BITS, Graph, Record
from kwsfst.index.stored import MERGED
from kwsfst.index.tiers import SPELLING
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.subwords import Spelling
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array
from kwsfst.values.transcript import Written
from kwsfst.values.utterance import Utterance

# Bounds a writer's memory, and the work of rewriting one segment. It is counted by `weight_of`.
SEGMENT_BYTES = 256 << 20
_GRAPH = tuple(name for name in Graph._fields if name != "arc_step_high")
_MERGED_TYPES = (np.int32, np.uint8, np.int32, np.uint8, np.uint8, np.uint8)


def weight_of(utterances: int, states: int, arcs: int) -> int:
    """About the bytes that lattices take, on disk or in a writer's memory. Small ones weigh most as Python objects."""
    return 3000 * utterances + 40 * states + 8 * arcs


def key_of(name: str) -> int:
    """A name's 64-bit identity, the same in every index."""
    return xxhash.xxh3_64_intdigest(name.encode("utf-8", "surrogateescape")) - (1 << 63)


def _strings(data: Array, separator: str) -> list[str]:
    return data.tobytes().decode("utf-8", "surrogateescape").split(separator)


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

    @cached_property
    def layout(self) -> Array:
        """How its postings are stored, for kernels."""
        return np.array([*self.container.meta.get("postings", postings.FIRST_LAYOUT), postings.SURE], np.int64)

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
        utterance, posterior = postings.unpack(self.container.read("postings"), self.layout, int(sizes.sum()))
        posterior = posterior * self.live[utterance]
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
        """An utterance's part of a ragged column, or of a column of its record."""
        if name not in self.container:
            return stored.unpack(self.piece("records", u), (name,))[name]
        begin, end = self.container.read(f"{name}:bounds", u, u + 2).tolist()
        return self.container.read(name, begin, end)

    def merged(self, u: int) -> Merged:
        """An utterance's time-merged arcs."""
        if MERGED[0] in self.container:
            return Merged._make(self.piece(name, u) for name in MERGED)
        columns = stored.unpack(self.piece("records", u), MERGED).values()
        return Merged._make(map(np.asarray, columns, _MERGED_TYPES))

    @cached_property
    def _places(self) -> tuple[Array, Array, Array, Array]:
        read = self.container.read
        return read("place"), read("place:bounds"), read("offset"), read("duration")

    def place(self, u: int) -> Utterance:
        text, bounds, offset, duration = self._places
        name, recording, channel, speaker = _strings(text[bounds.item(u) : bounds.item(u + 1)], "\0")
        seconds = duration.item(u) or (int(self.piece("state_time", u)[-1]) / 1000 if self.within(u) else 0.0)
        return Utterance(name, recording, channel, offset.item(u), seconds, speaker)

    def recordings(self) -> list[str]:
        """Each utterance's recording."""
        text, bounds, _, _ = self._places
        return _strings(np.insert(text, bounds[1:-1], 0), "\0")[1::4]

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
        if "records" in self.container:
            columns |= _widened(stored.unpack(self.piece("records", u), ("arc_acoustic", *_GRAPH)))
        if "acoustic_exponent" in columns:
            steps = columns.pop("arc_acoustic_steps") if "arc_acoustic_steps" in columns else columns["arc_acoustic"]
            size = 2.0 ** int(columns.pop("acoustic_exponent")[0])
            columns["arc_acoustic"] = steps.astype(np.int16, copy=False) * np.float32(size)
        columns["arc_acoustic"] = columns["arc_acoustic"].view(np.float32)
        vocabularies = {name: self.vocabulary(name) for name in meta["vocabularies"] if name in columns}
        scale, total = (float(self.container.read(name, u, u + 1)[0]) for name in ("acoustic_scale", "total"))
        return Record(self.place(u), scale, total, columns, vocabularies, self.origin(u))


def _widened(columns: dict[str, Array]) -> dict[str, Array]:
    """A record's columns, from their stored bits."""
    for name in ("state_posterior", "arc_probability"):
        columns[name] = (columns[name] << DROPPED_BITS).view(np.float32)
    for name, counted in (("state_first_run", "run_label"), ("run_first_arc", "arc_step")):
        columns[name] += np.minimum(np.arange(len(columns[name]), dtype=np.int32), len(columns[counted]))
    return columns | {"arc_step_high": np.empty(0, np.uint16)}
