"""Lattices and FSTs in Kaldi's text archives: an arc or a final state a line, and a blank line at the end."""

from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.kaldi.binary_fst import DAMAGED, DONE, NEED_ARCS, NEED_IDS, Columns
from kwsfst.formats.kaldi.stream import CUT, Stream
from kwsfst.lattice.frames import FrameLattice
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel

_NEWLINE, _SPACE, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _UNDERSCORE = b"\n +,-.0_"
_E, _I, _N, _B = b"einb"
_LOWER_CASE = 32
_ARCS, _IDS, _LETTERS, _TRANSDUCER = range(4)
_wide: Any = np.int64


def read_text_fst(stream: Stream, columns: Columns, costs: int = 2) -> tuple[FrameLattice | InputError, bytes]:
    """The FST whose key was just read, or what is wrong with it; and each arc's label as written, one a line.

    A label that is not a number is -1. `costs` is 2 in a lattice and 1 in a standard FST.
    """
    length = stream.paragraph()
    text = stream.data[stream.position : stream.position + length]
    stream.position += length
    ended = stream.position < stream.end
    spellings, counts, at = np.empty(length + 1, np.uint8), np.zeros(4, np.int64), 0
    while True:
        need, at = _parse(text, at, costs, columns.keep_ids, counts, columns.arcs, columns.ids, spellings)
        if need == DONE:
            break
        if need == DAMAGED:
            line = text[at : at + 80].tobytes().split(b"\n")[0].decode(errors="replace").strip()
            last = not ended and _NEWLINE not in text[at:]
            return InputError(CUT if last else f"this line is neither an arc nor a final state: {line!r}."), b""
        columns.grow(need)
    fst = columns.lattice(counts[_ARCS], counts[_IDS], -1, 0, not counts[_TRANSDUCER])
    if len(fst.source):
        end = int(max(fst.source.max(), fst.target.max())) + 1
        if end > 4 * len(fst.source) + 100_000:
            return InputError(f"state {end - 1} is far beyond what {len(fst.source)} arcs can join."), b""
        # With no blank line to end it, only an arc that leads nowhere shows that the text was cut.
        if not ended and not np.isin(fst.target[fst.target >= 0], fst.source).all():
            return InputError(CUT), b""
        fst.target[fst.target < 0] = end
        fst = fst._replace(start=int(fst.source[0]), end=end)
    return fst, spellings[: counts[_LETTERS]].tobytes()


@kernel
def _integer(text: Array, begin: int, end: int) -> int:
    """The field as a whole number, or -1."""
    value = 0
    for p in range(begin, end):
        digit = _wide(text[p]) - _ZERO
        if not 0 <= digit <= 9 or p - begin > 9:
            return -1
        value = 10 * value + digit
    return value if end > begin and value < 2**31 - 1 else -1


@kernel
def _real(text: Array, begin: int, end: int) -> tuple[bool, float]:
    """Whether the field is a number, and the number. OpenFst writes Infinity and BadNumber."""
    p, sign = begin, 1.0
    if p < end and (text[p] == _MINUS or text[p] == _PLUS):
        sign = -1.0 if text[p] == _MINUS else 1.0
        p += 1
    if p + 3 <= end:
        first, second = text[p] | _LOWER_CASE, text[p + 1] | _LOWER_CASE
        if first == _I and second == _N:
            return True, sign * np.inf
        if first == _N or first == _B:
            return True, np.nan
    value, divisor, digits, fraction = 0.0, 1.0, 0, False
    while p < end:
        if text[p] == _POINT and not fraction:
            fraction = True
        elif _ZERO <= text[p] <= _ZERO + 9:
            value, digits = 10 * value + (text[p] - _ZERO), digits + 1
            divisor *= 10 if fraction else 1
        else:
            break
        p += 1
    value /= divisor
    if p + 1 < end and text[p] | _LOWER_CASE == _E:
        negative = text[p + 1] == _MINUS
        exponent = _integer(text, p + 2 if negative or text[p + 1] == _PLUS else p + 1, end)
        if exponent >= 0:
            value, p = value * 10.0 ** float(-exponent if negative else exponent), end
    return digits > 0 and p == end, sign * value


@kernel
def _find(text: Array, begin: int, end: int, byte: int) -> int:
    while begin < end and text[begin] != byte:
        begin += 1
    return begin


@kernel
def _parse(
    text: Array,
    at: int,
    costs: int,
    keep_ids: bool,
    counts: Array,
    arcs: tuple[Array, ...],
    ids: Array,
    spellings: Array,
) -> tuple[int, int]:
    """Read whole lines until something is needed, and say where the next line starts."""
    source, target, label, acoustic, graph, frames = arcs
    begin, end = np.empty(6, np.int64), np.empty(6, np.int64)
    comma, underscore = _wide(_COMMA), _wide(_UNDERSCORE)
    while at < len(text):
        p, fields = at, 0
        while p < len(text) and text[p] != _NEWLINE and fields < 6:
            if text[p] <= _SPACE:
                p += 1
                continue
            begin[fields] = p
            while p < len(text) and text[np.uint64(p)] > _SPACE:
                p += 1
            end[fields] = p
            fields += 1
        if fields == 0:
            at = p + 1
            continue
        n, m = counts[_ARCS], counts[_IDS]
        if n == len(source):
            return NEED_ARCS, at
        if keep_ids and m + (p - at) > len(ids):
            return NEED_IDS, at

        first, last = begin[fields - 1], end[fields - 1]
        cut = _find(text, first, last, comma)
        weighted = fields == 2 or fields == 5 or (fields == 4 and cut < last)
        word = fields - 2 if weighted else fields - 1
        source[n], target[n], label[n] = _integer(text, begin[0], end[0]), -1, 0
        good, count, graph[n], acoustic[n] = source[n] >= 0 and fields < 6, 0, 0.0, 0.0
        if fields > 2:
            target[n], label[n] = _integer(text, begin[1], end[1]), _integer(text, begin[word], end[word])
            good &= target[n] >= 0
        if word == 3:
            counts[_TRANSDUCER] = 1
            transition = _integer(text, begin[2], end[2])
            good &= transition >= 0
            count = 1 if transition > 0 else 0
            if keep_ids:
                ids[m] = transition
        if weighted:
            number, graph[n] = _real(text, first, cut)
            good &= number and (cut < last) == (costs == 2)
        if weighted and cut < last:
            first, cut = cut + 1, _find(text, cut + 1, last, comma)
            number, acoustic[n] = _real(text, first, cut)
            good &= number
            while cut + 1 < last:
                first, cut = cut + 1, _find(text, cut + 1, last, underscore)
                transition = _integer(text, first, cut)
                good &= transition >= 0
                if keep_ids:
                    ids[m + count] = transition
                count += 1
        if not good:
            return DAMAGED, at

        letters = counts[_LETTERS]
        if fields > 2:
            for q in range(begin[word], end[word]):
                spellings[letters] = text[q]
                letters += 1
        spellings[letters] = _NEWLINE
        frames[n] = count
        counts[_ARCS], counts[_IDS], counts[_LETTERS] = n + 1, m + count * keep_ids, letters + 1
        at = p + 1
    return DONE, at
