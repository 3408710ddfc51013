"""The compiled pass over the node and link lines of an SLF file."""

from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import inline, kernel

NODE, LINK, START, END, TIME, ACOUSTIC, LANGUAGE, NGRAM, PRONUNCIATION, POSTERIOR, WORD, PHONES, LINE = range(13)
_NAMES = {
    LINK: "J",
    START: "S START",
    END: "E END",
    ACOUSTIC: "a acoustic",
    POSTERIOR: "p posterior",
    LANGUAGE: "l language",
    WORD: "W WORD",
    NODE: "I",
    TIME: "t time",
    NGRAM: "n ngram",
    PRONUNCIATION: "r",
    PHONES: "d div",
}
# A field's name is compared as the integer of its last seven bytes. The common, short names come first.
_FIELDS = sorted(
    ((name, column) for column, names in _NAMES.items() for name in names.split()), key=lambda f: len(f[0])
)
_KEYS = np.array([int.from_bytes(name.encode()[-7:], "big") for name, _ in _FIELDS])
_COLUMNS = np.array([column for _, column in _FIELDS])
_POWERS = 10.0 ** np.arange(309)

_NEWLINE, _SPACE, _DOUBLE, _HASH, _SINGLE, _PLUS, _MINUS, _POINT, _ZERO, _EQUALS, _I, _J, _BACKSLASH = (
    b"\n \"#'+-.0=IJ\\"
)


class Table(NamedTuple):
    """A row for each node or link, NaN where it lacks a field. Text is a row of `spans`, found through `slots`.

    `used` counts the rows of `values`, the rows of `spans` and the lines.
    """

    values: Array
    spans: Array
    slots: Array
    used: Array

    @classmethod
    def for_text(cls, data: bytes) -> "Table":
        marks = np.flatnonzero(np.frombuffer(data, np.uint8) == _EQUALS)
        before = np.frombuffer(data, np.uint8)[marks - 1]
        rows = np.count_nonzero((before == _I) | (before == _J))
        # These are the last letters of the names of text fields.
        texts = sum(np.count_nonzero(before == letter) for letter in b"WDdv")
        slots = np.zeros(2 << int(texts).bit_length(), np.int32)
        return cls(np.empty((rows, LINE + 1)), np.empty((texts, 2), np.int64), slots, np.zeros(3, np.int64))


@inline
def _number(data: Array, at: int, end: int) -> float:
    """NaN unless all of the bytes are one decimal number, or minus infinity."""
    sign = -1.0 if data[at] == _MINUS else 1.0
    at += data[at] == _MINUS or data[at] == _PLUS
    if sign < 0 and end - at >= 3 and data[at] | 32 == 105 and data[at + 1] | 32 == 110:
        return -np.inf
    value, digits, exponent, fraction = 0.0, 0, 0, 0
    while at < end:
        if _ZERO <= data[at] <= _ZERO + 9:
            value = value * 10 + (data[at] - _ZERO)
            digits += 1
            exponent -= fraction
        elif data[at] == _POINT and not fraction:
            fraction = 1
        else:
            break
        at += 1
    if at + 1 < end and data[at] | 32 == 101:
        direction = -1 if data[at + 1] == _MINUS else 1
        at += 1 + (at + 2 < end and (data[at + 1] == _MINUS or data[at + 1] == _PLUS))
        power = 0
        while at < end and _ZERO <= data[at] <= _ZERO + 9:
            power = min(power * 10 + data[at] - _ZERO, 9999)
            at += 1
        exponent += direction * power
    value = value / _POWERS[min(-exponent, 308)] if exponent < 0 else value * _POWERS[min(exponent, 308)]
    return sign * value if at == end and digits and value < 1e30 else np.nan


@inline
def _intern(data: Array, at: int, end: int, spans: Array, slots: Array, used: Array) -> int:
    """The row of `spans` that holds these bytes, which is added if it is new."""
    slot = 0
    for i in range(at, end):
        slot = (slot * 1000003 + data[i]) & 0xFFFFFFFFFF
    slot = (slot ^ (slot >> 17)) * 40503 >> 8
    while True:
        slot = (slot + 1) & (len(slots) - 1)
        row = slots[slot] - 1
        if row < 0:
            row = used[1]
            spans[row, 0], spans[row, 1], slots[slot], used[1] = at, end, row + 1, row + 1
            return row
        same = 0
        if spans[row, 1] - spans[row, 0] == end - at:
            while same < end - at and data[at + same] == data[spans[row, 0] + same]:
                same += 1
            if same == end - at:
                return row


@inline
def _end_of_value(data: Array, at: int) -> int:
    """A quote opens a string only if it is closed, since Sphinx writes 'em bare."""
    if data[at] == _DOUBLE or data[at] == _SINGLE:
        end = at + 1
        while data[end] != data[at] and data[end] != _NEWLINE:
            end += 1 + (data[end] == _BACKSLASH and data[end + 1] != _NEWLINE)
        if data[end] != _NEWLINE and data[end + 1] <= _SPACE:
            return end + 1
    while data[at] > _SPACE:
        at += 1 + (data[at] == _BACKSLASH and data[at + 1] != _NEWLINE)
    return at


@kernel
def scan(data: Array, at: int, table: Table) -> tuple[int, bool]:
    """Reads lines up to the first that is no node, link or comment. `data` must end with a newline.

    Returns where it stopped, and whether that is at a field that it cannot read.
    """
    values, spans, slots, used = table
    while at < len(data):
        while data[at] <= _SPACE and data[at] != _NEWLINE:
            at += 1
        if data[at] == _HASH:
            while data[at] != _NEWLINE:
                at += 1
        if data[at] != _NEWLINE:
            if (data[at] != _I and data[at] != _J) or data[at + 1] != _EQUALS:
                return at, False
            row = used[0]
            used[0] += 1
            for column in range(LINE):
                values[row, column] = np.nan
            values[row, LINE] = used[2] + 1
            while data[at] != _NEWLINE:
                field, key = at, 0
                while data[at] > _SPACE and data[at] != _EQUALS:
                    key = (key & 0xFFFFFFFFFFFF) << 8 | data[at]
                    at += 1
                if data[at] != _EQUALS:
                    return field, True
                at += 1
                column = -1
                for k in range(len(_KEYS)):
                    if _KEYS[k] == key:
                        column = _COLUMNS[k]
                        break
                while 0 <= column < WORD and data[at] == _SPACE:
                    at += 1
                end = _end_of_value(data, at)
                if column >= WORD:
                    values[row, column] = _intern(data, at, end, spans, slots, used)
                elif column >= 0:
                    values[row, column] = _number(data, at, end)
                    if values[row, column] != values[row, column]:
                        return field, True
                at = end
                while data[at] <= _SPACE and data[at] != _NEWLINE:
                    at += 1
                if data[at] == _HASH:
                    while data[at] != _NEWLINE:
                        at += 1
        at += 1
        used[2] += 1
    return at, False
