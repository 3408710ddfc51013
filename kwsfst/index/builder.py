"""Making a segment. Utterances are pushed, posted and packed a batch at a time, and go straight to the file."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index import postings, segment, stored
from kwsfst.index.container import ContainerWriter
from kwsfst.index.grams import MOST_TICKS
from kwsfst.index.manifest import SegmentInfo, checksum, new_name
from kwsfst.index.merged import MergedBatch, cuts_of, merge
from kwsfst.index.pushed import Pushed, Runs, arc_posteriors, of_lattices, of_records, runs_of, stored_acoustic
from kwsfst.index.record import DROPPED_BITS, Graph, Record, side_columns
from kwsfst.index.segment import key_of, weight_of
from kwsfst.index.stored import Ragged
from kwsfst.index.tiers import SpellerFor, derive_tiers, ticks_of
from kwsfst.lattice.batch import BATCH_ARCS, Pile, firsts
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import SILENCE, Union, Vocabulary
from kwsfst.lattice.weights import LONGEST_UTTERANCE
from kwsfst.runtime.arrays import Array

# A time line of this many ticks, about 270 hours, bounds the memory that the sub-word postings take.
FULL_TICKS = MOST_TICKS * 3 // 4
# What a hit and a merged arc add to `weight_of`.
_HIT_BYTES, _MERGED_BYTES = 40, 12
_PACKED = frozenset({*Graph._fields, "arc_acoustic"})


class SegmentBuilder:
    """Takes lattices, or stored records, of one unit and origin. `speller` spells the sub-word `tiers`.

    `refuse` is given the error of each lattice that is left out.
    """

    def __init__(
        self,
        folder: Path,
        unit: str,
        tiers: list[str],
        speller: SpellerFor | None,
        refuse: Callable[[InputError], None],
    ) -> None:
        self.unit, self.tiers, self._speller, self._refuse = unit, tiers, speller, refuse
        self._file = ContainerWriter(folder / new_name(unit, "segment"))
        self._pending: list[Record] = []
        self._lattices: list[Lattice] = []
        self._pending_arcs = self._weight = self._ticks = self._states = self._arcs = 0
        # These are without their graphs, which are in the file.
        self._records: list[Record] = []
        self._record_ends: list[Array] = []
        self._lengths: list[Array] = []
        self._hits = Pile(np.int32)
        self._merged: list[MergedBatch] = []
        self._vocabularies: dict[str, Union] = defaultdict(Union)

    def has_room_for(self, item: Lattice | Record) -> bool:
        return self._weight < segment.SEGMENT_BYTES and (not self.tiers or self._ticks + _ticks(item) <= FULL_TICKS)

    def add(self, item: Lattice | Record) -> None:
        if isinstance(item, Lattice):
            states, arcs = len(item.time), len(item.source)
            columns, vocabularies = side_columns(item)
            vocabularies["run_label"] = item.vocabulary
            record = Record(item.place, item.acoustic_scale, 0.0, columns, vocabularies, item.origin)
        else:
            record, states, arcs = item, len(item.columns["state_time"]), len(item.columns["arc_step"])
        _check_place(record)
        if self._pending and isinstance(item, Lattice) != bool(self._lattices):
            self.flush()
        self._pending.append(record)
        self._lattices += [item] if isinstance(item, Lattice) else []
        self._ticks += _ticks(item) if self.tiers else 0
        self._weight += weight_of(1, states, arcs)
        self._pending_arcs += arcs
        if self._pending_arcs >= BATCH_ARCS:
            self.flush()

    def flush(self) -> None:
        records, lattices = self._pending, self._lattices
        self._pending, self._lattices, self._pending_arcs = [], [], 0
        if records and not lattices:
            self._store(records, of_records(records))
        while lattices:
            pushed, totals, errors = of_lattices(lattices)
            if not errors:
                for record, total in zip(records, totals.tolist(), strict=True):
                    record.total = total
                return self._store(records, pushed)
            for error in errors.values():
                self._refuse(error)
            records = [record for i, record in enumerate(records) if i not in errors]
            lattices = [lattice for i, lattice in enumerate(lattices) if i not in errors]

    def _store(self, records: list[Record], pushed: Pushed) -> None:
        scales = np.array([record.acoustic_scale for record in records], np.float64)
        acoustic, words = stored_acoustic(pushed, scales), self._vocabularies["run_label"]
        vocabularies, own_label = [record.vocabulary for record in records], pushed.label
        label = _looked_up(own_label, pushed.first_arc, vocabularies, words.add)
        pushed = pushed._replace(label=label, acoustic=acoustic.rounded)
        runs, mass = runs_of(pushed), arc_posteriors(pushed)
        hits = postings.word_hits(pushed, runs, mass, len(words))
        hits[:, postings.UTTERANCE] += len(self._records)
        columns = _graph_columns(pushed, runs) | {"arc_acoustic": Ragged(acoustic.bits, pushed.first_arc)}
        if self.tiers:
            kinds = _looked_up(own_label, pushed.first_arc, vocabularies, lambda own: own.kinds(self.unit))
            merged = merge(pushed, mass, label * (kinds != SILENCE), scales, self.unit)
            columns |= _merged_columns(merged, records, pushed.first_arc)
            self._merged.append(merged._replace(likeliest=np.empty(0)))
            self._weight += _MERGED_BYTES * len(merged.likeliest)
        data, first = stored.pack(columns)
        self._record_ends.append(self._file.position + first[1:])
        self._file.append(data)
        for i, record in enumerate(records):
            self._keep(record, acoustic.exponent[i : i + 1 if acoustic.stepped[i] else i])
        self._hits.add(hits)
        self._lengths.append(pushed.time[pushed.first_state[1:] - 1])
        self._weight += _HIT_BYTES * len(hits)
        self._states, self._arcs = self._states + len(pushed.time), self._arcs + len(pushed.source)

    def _keep(self, record: Record, exponent: Array) -> None:
        """Hold what the record has besides its graph."""
        columns = {"acoustic_exponent": exponent}
        for name, column in record.columns.items():
            if name not in _PACKED:
                own = record.vocabularies.get(name)
                labels = None if own is None else self._vocabularies[name].add(own)
                columns[name] = column if labels is None else labels.take(column)
                self._weight += column.nbytes
        self._records.append(Record(record.place, record.acoustic_scale, record.total, columns, {}, record.origin))

    def finish(self) -> list[SegmentInfo]:
        """The segment, unless every lattice was refused."""
        self.flush()
        if not (records := self._records):
            return []
        plain = _utterance_columns(records)
        vocabularies = {name: union.vocabulary() for name, union in self._vocabularies.items()}
        words = vocabularies["run_label"]
        inverted = postings.invert(self._hits.values.reshape(-1, postings.WIDTH), plain["key"], len(words))
        self._hits = Pile(np.int32)
        plain |= inverted.columns | {"records:bounds": np.concatenate([[0], *self._record_ends])}
        if self.tiers:
            assert self._speller
            first_ticks = np.append(0, np.cumsum(ticks_of(np.concatenate(self._lengths)))).astype(np.int32)
            derived, units = derive_tiers(self._merged, first_ticks, words, self.unit, self.tiers, self._speller)
            plain, vocabularies = plain | derived, vocabularies | units
        names = list(dict.fromkeys(name for record in records for name in record.columns))
        meta: dict[str, Any] = {"record": names, "postings": inverted.layout, "vocabularies": {}}
        for name, vocabulary in vocabularies.items():
            text, cased = _bytes("\n".join(vocabulary.words)), _bytes("\n".join(sorted(vocabulary.cased)))
            plain[f"{name}:words"], plain[f"{name}:cased"] = text, cased
            meta["vocabularies"][name] = checksum(text.tobytes() + b"\0" + cased.tobytes())
        columns = {name: [column] for name, column in plain.items()} | _ragged_columns(records, names)
        file, seconds = self._file.finish("records", columns, meta), float(plain["duration"].sum())
        origin = records[0].origin.shared
        return [SegmentInfo(file, self.unit, self.tiers, len(records), seconds, self._states, self._arcs, origin)]


def _ticks(item: Lattice | Record) -> int:
    """A lattice has not been checked yet, and may have any times."""
    if isinstance(item, Record):
        return ticks_of(int(item.columns["state_time"][-1]))
    return (
        ticks_of(int(1000 * item.time[-1] + 0.5)) if len(item.time) and 0 <= item.time[-1] <= LONGEST_UTTERANCE else 0
    )


def _check_place(record: Record) -> None:
    place = record.place
    if "\0" in place.name + place.recording + place.channel + place.speaker or not place.name:
        raise InputError("an utterance's name is empty, or holds a NUL character.", utterance=repr(place.name))
    if not (0 <= place.offset < np.inf and 0 <= place.duration < np.inf):
        raise InputError("its offset or duration is negative, or is not a number.", utterance=place.name)


def _looked_up(
    label: Array, first: Array, vocabularies: Sequence[Vocabulary], table_of: Callable[[Vocabulary], Array | None]
) -> Array:
    """A batch's labels, each through the table of its own lattice's vocabulary. No table leaves them as they are."""
    changes = [i for i, own in enumerate(vocabularies) if i == 0 or own is not vocabularies[i - 1]]
    pieces = []
    for i, end in zip(changes, [*changes[1:], len(vocabularies)], strict=True):
        table, own = table_of(vocabularies[i]), label[first[i] : first[end]]
        pieces.append(own if table is None else table.take(own))
    return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]


def _graph_columns(pushed: Pushed, runs: Runs) -> dict[str, Ragged]:
    one_more = np.arange(len(runs.first))
    posterior, probability = (
        (logs.view(np.uint32) >> DROPPED_BITS).view(np.int32) for logs in (pushed.posterior, pushed.probability)
    )
    return {
        "state_time": Ragged(pushed.time, pushed.first_state),
        "state_posterior": Ragged(posterior, pushed.first_state),
        "state_first_run": Ragged(runs.first_run, pushed.first_state + one_more),
        "run_label": Ragged(runs.label, runs.first),
        "run_first_arc": Ragged(runs.first_arc, runs.first + one_more),
        "arc_step": Ragged(pushed.target - pushed.source, pushed.first_arc),
        "arc_probability": Ragged(probability, pushed.first_arc),
    }


def _merged_columns(merged: MergedBatch, records: Sequence[Record], first_arc: Array) -> dict[str, Ragged]:
    columns = {name: Ragged(column, merged.first) for name, column in zip(stored.MERGED, merged.arcs, strict=True)}
    cuts = [merged.arcs.cuts] * len(records)
    for i, record in enumerate(records):
        if (first := record.columns.get("arc_first_phone")) is not None:
            arcs = merged.likeliest[merged.first[i] : merged.first[i + 1]] - first_arc[i]
            cuts[i] = cuts_of(first, record.columns.get("phone_length", np.empty(0)), arcs)
    return columns | {"merged.cuts": Ragged(np.concatenate(cuts), firsts(cuts))}


def _utterance_columns(records: Sequence[Record]) -> dict[str, Array]:
    places = [record.place for record in records]
    return {
        "key": np.array([key_of(place.name) for place in places], np.int64),
        "recording_key": np.array([key_of(place.recording) for place in places], np.int64),
        "speaker_key": np.array([key_of(place.speaker) for place in places], np.int64),
        "offset": np.array([place.offset for place in places], np.float64),
        # Speech that overlaps another utterance adds nothing to the hours of the index.
        "duration": np.array([0 if "within" in r.columns else r.place.duration for r in records], np.float64),
        "acoustic_scale": np.array([record.acoustic_scale for record in records], np.float64),
        "total": np.array([record.total for record in records], np.float64),
    }


def _ragged_columns(records: Sequence[Record], names: Sequence[str]) -> dict[str, list[Array]]:
    columns = {}
    for name in names:
        columns[name] = [record.columns[name] for record in records if name in record.columns]
        columns[f"{name}:bounds"] = [firsts([record.columns.get(name, ()) for record in records])]
    places = ["\0".join((r.place.name, r.place.recording, r.place.channel, r.place.speaker)) for r in records]
    for name, texts in (("place", places), ("source", [record.origin.source for record in records])):
        encoded = [text.encode("utf-8", "surrogateescape") for text in texts]
        columns[name], columns[f"{name}:bounds"] = [np.frombuffer(b"".join(encoded), np.uint8)], [firsts(encoded)]
    return columns


def _bytes(text: str) -> Array:
    return np.frombuffer(text.encode("utf-8", "surrogateescape"), np.uint8)
