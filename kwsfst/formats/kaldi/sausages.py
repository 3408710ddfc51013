"""Sausages (confusion networks) as lattice-mbr-decode writes them: one archive of words, and one of times."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.kaldi import tables
from kwsfst.formats.kaldi.lattices import NEEDS_WORDS, Setup
from kwsfst.formats.kaldi.specifiers import Specifier
from kwsfst.formats.kaldi.stream import Stream
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.symbols import read_symbols
from kwsfst.formats.text import decode
from kwsfst.lattice.lattice import Finals, Lattice
from kwsfst.lattice.vocabulary import EPSILON, Vocabulary
from kwsfst.runtime.arrays import Array, Seconds

# For each position, its rival words with their posteriors.
_Bins: TypeAlias = list[list[tuple[str, float]]]
_PAIR = np.dtype([("word_size", "u1"), ("word", "<i4"), ("size", "u1"), ("posterior", "<f4")])
_START = re.compile(
    rb"(\S+ ?\r?\n)*\S+ +\[ \S+ [-+.\deE]+ (\]|\S+ [-+.\deE]+ )|\S+ \0B\x04...\0\x04..\0\0\x04...\0\x04", re.S
)
_NOT_A_SAUSAGE = "expected a sausage, such as: utt1 [ 12 0.9 0 0.1 ] [ 7 1 ]"
_NO_TIMES = (
    "these sausages have no times. Write both with `lattice-mbr-decode ark:lat ark:/dev/null ark:/dev/null "
    "ark:1.sau ark:1.times`, and keep the file with `times` in its name beside this one."
)


def is_sausage(start: bytes) -> bool:
    return _START.match(start) is not None


def find_times(path: Path) -> Path:
    """The archive of times beside these sausages: the one that starts with the same utterance."""
    key = next(tables.entries(_archive(path), _read_bins, False))[0]
    for other in sorted(path.parent.glob("*time*")):
        if other.is_file() and other != path:
            first, times = next(tables.entries(_archive(other), _read_times, False), ("", []))
            if first == key and isinstance(times, list):
                return other
    raise InputError(_NO_TIMES, path)


def _archive(path: Path) -> Specifier:
    return Specifier(frozenset({"ark"}), str(path))


_read_times = partial(tables.read_numbers, group=2)


def _read_bins(stream: Stream, encoding: str | None = None) -> _Bins | InputError:
    bins: _Bins = []
    if stream.skip(tables.BINARY):
        for _ in range(tables.binary_integer(stream)):
            pairs = np.frombuffer(stream.take(max(tables.binary_integer(stream), 0) * _PAIR.itemsize), _PAIR)
            if not ((pairs["word_size"] == 4) & (pairs["size"] == 4)).all():
                raise InputError(_NOT_A_SAUSAGE)
            bins.append(list(zip(map(str, pairs["word"].tolist()), pairs["posterior"].tolist(), strict=True)))
        return bins
    fields, at = decode(stream.line(), encoding).split(), 0
    try:
        while at < len(fields):
            end = fields.index("]", at)
            if fields[at] != "[":
                return InputError(_NOT_A_SAUSAGE)
            bins.append(list(zip(fields[at + 1 : end : 2], map(float, fields[at + 2 : end : 2]), strict=True)))
            at = end + 1
    except ValueError:
        return InputError(_NOT_A_SAUSAGE)
    return bins


def read_sausages(path: Path, times: Path, setup: Setup, options: ReadOptions) -> Iterator[Lattice | InputError]:
    table = read_symbols(setup.words, options.encoding) if setup.words else None
    all_times = tables.entries(_archive(times), _read_times, False, options.encoding)
    spelled = False
    for key, bins in tables.entries(
        _archive(path), partial(_read_bins, encoding=options.encoding), False, options.encoding
    ):
        other, frames = next(all_times, ("", []))
        try:
            if isinstance(bins, InputError):
                raise bins
            if isinstance(frames, InputError):
                raise frames
            if other != key or len(frames) != 2 * len(bins):
                raise InputError(f"{times} does not have this sausage's times. Write it without --one-best-times.")
            words = [word for rivals in bins for word, _ in rivals]
            spelled = spelled or not all(word.isascii() and word.isdigit() and len(word) < 10 for word in words)
            if spelled:
                vocabulary, label = Vocabulary.encode(words)
            elif table or not words:
                vocabulary, label = table or Vocabulary([EPSILON]), np.array(words, np.int32)
            else:
                raise InputError(NEEDS_WORDS)
            yield _lattice(key, bins, vocabulary, label, frames, setup.frame_shift).replace(unit=options.unit)
        except InputError as error:
            yield error.at(path, key)


def _lattice(
    key: str, bins: _Bins, vocabulary: Vocabulary, label: Array, frames: list[float], shift: Seconds
) -> Lattice:
    """States 2i + 1 and 2i + 2 begin and end position i, and an empty arc bridges the gap before it."""
    posterior = np.array([posterior for rivals in bins for _, posterior in rivals], float)
    if not ((posterior >= 0) & (posterior <= 1.01)).all():
        raise InputError("a posterior is not between 0 and 1.")
    gaps = 2 * np.arange(len(bins))
    source = np.concatenate([np.repeat(gaps + 1, [len(rivals) for rivals in bins]), gaps])
    with np.errstate(divide="ignore"):
        cost = np.concatenate([-np.log(posterior), np.zeros(len(bins))])
    # A position's times are averages, so neighbours may overlap a little.
    time = np.maximum.accumulate([0.0, *frames]) * shift
    label = np.concatenate([label, np.zeros(len(bins), np.int32)])
    return Lattice.from_arcs(
        key, vocabulary, source, source + 1, label, 0, cost, finals=Finals([len(frames)]), time=time
    )
