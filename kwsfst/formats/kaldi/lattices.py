"""The lattices of Kaldi's tables, in binary or text, with word ids or words."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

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
from kwsfst.lattice.frames import FrameLattice
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import EPSILON, SILENCE, Vocabulary
from kwsfst.runtime.arrays import Array, Seconds

ACOUSTIC_SCALE = 0.1
FRAME_SHIFT: Seconds = 0.01
NEEDS_WORDS = "these lattices hold word ids. Pass their graph's words.txt with --words."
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


@dataclass(frozen=True)
class Entry:
    """A lattice as it was written. `vocabulary` is None if it holds ids and there is no table."""

    lattice: FrameLattice
    vocabulary: Vocabulary | None
    rest_of_key: str = ""


def holds_words(start: bytes) -> bool:
    """Whether a text archive spells its words out. It is decided once, since a word may be a numeral."""
    return _WORD.search(start) is not None


class LatticeReader:
    """Reads one lattice after another. Each is valid until the next is read."""

    def __init__(self, vocabulary: Vocabulary | None, keep_ids: bool = False, encoding: str | None = None) -> None:
        self.vocabulary, self.encoding = vocabulary, encoding
        self._columns = Columns(keep_ids)
        self._spelled: bool | None = None

    def __call__(self, stream: Stream) -> Entry | InputError:
        start = stream.peek(4)
        if start == MAGIC:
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
    timed = silence = False
    for entry in entries:
        lattice = entry.lattice if entry.lattice.compact else entry.lattice.joined()
        if not lattice.frames.any():
            continue
        silent = lattice.label == 0
        if entry.vocabulary:
            silent = entry.vocabulary.kinds().take(lattice.label, mode="clip") == SILENCE
        if lattice.frames[lattice.target == lattice.end].any() or not lattice.frames[~silent].all():
            return True
        timed, silence = True, silence or bool(lattice.frames[silent].any())
    return timed and not silence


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
    for key, entry in entries:
        empty = False
        if isinstance(entry, InputError):
            if permissive:
                tables.pass_over(entry)
            else:
                yield entry
            continue
        key, lattice = f"{key} {entry.rest_of_key}".strip(), entry.lattice
        try:
            if entry.vocabulary is None:
                raise InputError(NEEDS_WORDS)
            check(lattice)
            if aligner:
                result = aligner.align(lattice, key, entry.vocabulary, setup.frame_shift, **fields)
            else:
                lattice = lattice if lattice.compact else lattice.joined()
                result = lattice.timed(key, entry.vocabulary, setup.frame_shift, **fields)
            if result.time[-1] == 0 and result.label.any():
                raise InputError(
                    "the lattice has no times: its weights hold no transition ids, so its words cannot be placed.\n"
                    "Index the lattice as the decoder wrote it, or its SLF form."
                )
            yield result
        except InputError as error:
            yield error.at(name, key)
    if empty:
        yield InputError("the archive is empty. The decoder may have failed: see its log.", name)


def check(lattice: FrameLattice) -> None:
    if lattice.start < 0 or not len(lattice.source):
        raise InputError("the lattice is empty, so it has no complete path. The decoder may have failed on it.")
