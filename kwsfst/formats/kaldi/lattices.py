"""The lattices of Kaldi's tables, in binary or text, with word ids or words."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats import text
from kwsfst.formats.kaldi import lang, tables
from kwsfst.formats.kaldi.binary_fst import MAGIC, Columns, read_binary_fst
from kwsfst.formats.kaldi.model import read_transitions
from kwsfst.formats.kaldi.stream import CUT, Stream
from kwsfst.formats.kaldi.text_fst import read_text_fst
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.symbols import read_symbols
from kwsfst.lattice.alignment import Aligner
from kwsfst.lattice.batch import BATCH_ARCS
from kwsfst.lattice.frames import FrameLattice, timed
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import EPSILON, SILENCE, Vocabulary
from kwsfst.runtime.arrays import Array, Seconds

ACOUSTIC_SCALE = 0.1
FRAME_SHIFT: Seconds = 0.01
NEEDS_WORDS = "these lattices hold word ids. Pass their graph's words.txt with --words."
_EMPTY = "the lattice is empty, so it has no complete path. The decoder may have failed on it."
_NO_TIMES = (
    "the lattice has no times: its weights hold no transition ids, so its words cannot be placed.\n"
    "Index the lattice as the decoder wrote it, or its SLF form."
)
# A lattice's own objects take about the memory of this many arcs.
_ARCS_AN_ENTRY = 50
# The label of a CompactLattice's arc, or the output label of a Lattice's, that is not a number.
_WORD = re.compile(rb"^\d+[ \t]+\d+[ \t]+(?:\d+[ \t]+)?(?!\d+\s)[^\s,]+(?:[ \t]+\S+,\S+)?[ \t\r]*\n", re.M)


@dataclass(frozen=True)
class Setup:
    """The files that give a decode's lattices their words and times."""

    words: Path | None = None
    model: Path | None = None
    word_boundary: Path | None = None
    align_lexicon: Path | None = None
    phones: Path | None = None
    frame_shift: Seconds = FRAME_SHIFT

    def aligner(self, encoding: str | None) -> Aligner | None:
        files = self.model, self.word_boundary or self.align_lexicon, self.phones
        if files[0] is None or files[1] is None:
            return None
        return _aligner(self, encoding, tuple(file and file.stat().st_mtime_ns for file in files))


@lru_cache(maxsize=2)
def _aligner(setup: Setup, encoding: str | None, version: object) -> Aligner:
    assert setup.model
    if setup.word_boundary:
        shapes = lang.read_word_boundary(setup.word_boundary, encoding)
    else:
        assert setup.align_lexicon
        shapes = lang.read_align_lexicon(setup.align_lexicon, encoding)
    try:
        phones = lang.read_phones(setup.phones, encoding) if setup.phones else None
        return Aligner(read_transitions(setup.model), shapes, phones)
    except InputError as error:
        raise error.at(setup.model) from None


class Entry(NamedTuple):
    """A lattice as it was written. `vocabulary` is None if it holds ids and there is no table."""

    lattice: FrameLattice
    vocabulary: Vocabulary | None
    rest_of_key: str = ""


def holds_words(start: bytes) -> bool:
    """Whether a text archive spells its words out. It is decided once, since a word may be a numeral."""
    return _WORD.search(start) is not None


class LatticeReader:
    """Reads one lattice after another."""

    def __init__(self, vocabulary: Vocabulary | None, keep_ids: bool = False, encoding: str | None = None) -> None:
        self.vocabulary, self.encoding = vocabulary, encoding
        self._columns = Columns(keep_ids)
        self._spelled: bool | None = None

    def __call__(self, stream: Stream) -> Entry | InputError:
        if (start := stream.peek(4)) == MAGIC:
            return Entry(read_binary_fst(stream, self._columns), self.vocabulary)
        if not start or MAGIC.startswith(start):
            raise InputError(CUT)
        rest_of_key = stream.line(4096)
        if b"\0" in rest_of_key or b"[" in rest_of_key:
            raise InputError("this entry is not a lattice. The archive is damaged, or holds something else.")
        if self._spelled is None:
            self._spelled = holds_words(stream.peek(1 << 16))
        lattice, spellings = read_text_fst(stream, self._columns)
        if isinstance(lattice, InputError):
            return lattice
        vocabulary = self.vocabulary
        try:
            if self._spelled:
                vocabulary = self._look_up(spellings, lattice.label)
            elif (lattice.label < 0).any():
                word = spellings.split(b"\n")[int(lattice.label.argmin())].decode(errors="replace")
                raise InputError(f"the archive holds word ids, but this lattice has the label {word[:60]!r}.")
            return Entry(lattice, vocabulary, text.decode(rest_of_key, self.encoding).strip())
        except InputError as error:
            return error

    def _look_up(self, spellings: bytes, label: Array) -> Vocabulary:
        words = [word or EPSILON for word in text.decode(spellings, self.encoding).split("\n")[:-1]]
        if self.vocabulary is None:
            vocabulary, label[:] = Vocabulary.encode(words)
            return vocabulary
        try:
            label[:] = np.fromiter(map(self.vocabulary.ids.__getitem__, words), np.int32, len(words))
        except KeyError as error:
            raise InputError(
                f"the word {error} is not in {self.vocabulary.name}. Pass the right table, or none."
            ) from None
        return self.vocabulary


def reader_for(setup: Setup, options: ReadOptions) -> LatticeReader:
    vocabulary = read_symbols(setup.words, options.encoding) if setup.words else None
    return LatticeReader(vocabulary, setup.aligner(options.encoding) is not None, options.encoding)


def look_unaligned(entries: Iterable[Entry]) -> bool:
    """Whether lattices lack the marks of word alignment: silence on arcs of its own, and frames only on arcs."""
    has_times = silence = False
    for entry in entries:
        lattice = entry.lattice if entry.lattice.compact else entry.lattice.joined()
        if not lattice.frames.any():
            continue
        silent = lattice.label == 0
        if entry.vocabulary:
            silent = entry.vocabulary.kinds().take(lattice.label, mode="clip") == SILENCE
        if lattice.frames[lattice.target == lattice.end].any() or not lattice.frames[~silent].all():
            return True
        has_times, silence = True, silence or bool(lattice.frames[silent].any())
    return has_times and not silence


def to_lattices(
    entries: Iterable[tuple[str, Entry | InputError]],
    name: str,
    setup: Setup,
    options: ReadOptions,
    permissive: bool = False,
) -> Iterator[Lattice | InputError]:
    """Each entry with its times and scales, or the error in its place. `permissive` is the `p` of `scp,p:`."""
    aligner, empty = setup.aligner(options.encoding), True
    fields = {
        "acoustic_scale": ACOUSTIC_SCALE if options.acoustic_scale is None else options.acoustic_scale,
        "lm_scale": 1.0 if options.lm_scale is None else options.lm_scale,
        "word_penalty": options.word_penalty or 0.0,
        "unit": options.unit,
    }
    for batch in _batches(entries):
        empty, (key, first) = False, batch[0]
        if isinstance(first, InputError):
            if permissive:
                tables.pass_over(first)
            else:
                yield first
            continue
        keys = [f"{key} {entry.rest_of_key}".strip() for key, entry in batch]
        for key, result in zip(keys, _timed(batch, keys, aligner, setup.frame_shift, fields), strict=True):
            if isinstance(result, Lattice) and result.time[-1] == 0 and result.label.any():
                result = InputError(_NO_TIMES)
            yield result.at(name, key) if isinstance(result, InputError) else result
    if empty:
        yield InputError("the archive is empty. The decoder may have failed: see its log.", name)


def _batches(entries: Iterable[tuple[str, Any]]) -> Iterator[list[tuple[str, Any]]]:
    """Adjacent entries that have one vocabulary. An error or an empty lattice is alone."""
    batch: list[tuple[str, Any]] = []
    arcs = 0
    for key, entry in entries:
        alone = isinstance(entry, InputError) or _is_empty(entry.lattice)
        if batch and (alone or entry.vocabulary is not batch[0][1].vocabulary):
            yield batch
            batch, arcs = [], 0
        batch.append((key, entry))
        if alone or (arcs := arcs + len(entry.lattice.source) + _ARCS_AN_ENTRY) >= BATCH_ARCS:
            yield batch
            batch, arcs = [], 0
    if batch:
        yield batch


def _timed(
    batch: list[tuple[str, Entry]],
    keys: list[str],
    aligner: Aligner | None,
    frame_shift: Seconds,
    fields: dict[str, Any],
) -> list[Lattice | InputError]:
    lattices, vocabulary = [entry.lattice for _, entry in batch], batch[0][1].vocabulary
    if vocabulary is None or _is_empty(lattices[0]):
        return [InputError(NEEDS_WORDS if vocabulary is None else _EMPTY)] * len(batch)
    if aligner:
        return aligner.align(lattices, keys, vocabulary, frame_shift, fields)
    return timed([x if x.compact else x.joined() for x in lattices], keys, vocabulary, frame_shift, fields)


def _is_empty(lattice: FrameLattice) -> bool:
    return lattice.start < 0 or not len(lattice.source)


def check(lattice: FrameLattice) -> None:
    if _is_empty(lattice):
        raise InputError(_EMPTY)
