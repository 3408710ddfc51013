"""The timed words of a reference transcript, from NIST's RTTM or from a CTM that stands in for it."""

import logging
from typing import NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.columns import numbers
from kwsfst.formats.rows import Row, split_rows
from kwsfst.formats.text import File, read_text
from kwsfst.lattice.vocabulary import SILENCE, Vocabulary
from kwsfst.runtime.arrays import Array

log = logging.getLogger(__name__)

_RECORDS = frozenset(
    "SEGMENT NOSCORE NO_RT_METADATA LEXEME NON-LEX NONLEX NON-SPEECH NONSPEECH FILLER EDIT IP SU CB A/P SPEAKER "
    "SPKR-INFO".split()
)
_HEADER = (
    "type file recording utterance channel chnl chan tbeg start begin tdur dur duration ortho word token stype "
    "subtype name speaker conf confidence slat"
).split()


class ReferenceWords(NamedTuple):
    """One entry a word. `fluent` is False for fragments and filled pauses.

    `mentioned` lists the recordings and channels of the records that are not words.
    """

    recording: list[str]
    channel: list[str]
    speaker: list[str]
    word: list[str]
    start: Array
    duration: Array
    fluent: Array
    mentioned: list[tuple[str, str]]


def read_reference_words(path: File, encoding: str | None = None) -> ReferenceWords:
    """The words of an RTTM or a CTM, told apart by their content."""
    rows = split_rows(read_text(path, encoding), _HEADER, ";;", path)
    for _, fields in rows:
        if len(fields) > 5 and ";;" in (joined := " ".join(fields)):
            fields[:] = joined.partition(";;")[0].split()
    if not rows:
        raise InputError("the reference is empty. Give an RTTM or a CTM of what was said.", path)
    if rows[0][1][0].startswith("<"):
        raise InputError("this is XML, where an RTTM or a CTM was expected. Check the order of the files.", path)
    is_rttm = any(fields[0].upper() in _RECORDS and len(fields) > 6 for _, fields in rows[:20])
    words = _from_rttm(rows, path) if is_rttm else _from_ctm(rows, path)
    if not words.word:
        hint = "It has no LEXEME lines: an RTTM of speaker turns is not a transcript." if is_rttm else "It is silence."
        raise InputError(f"the reference has no words. {hint}", path)
    return words


def _is_confidence(field: str) -> bool:
    return field.upper() in ("<NA>", "NA", "N/A", "*", "-") or field.lstrip("+-.")[:1].isdigit()


def _from_rttm(rows: list[Row], path: File) -> ReferenceWords:
    lexemes, mentioned, unknown = [], [], []
    for row in rows:
        line, fields = row
        record = fields[0].upper()
        if record == "LEXEME":
            # Later versions of the format add a tenth field, but a word with a space in it must not pass for one.
            if len(fields) != 9 and not (len(fields) == 10 and fields[7] != "lex" and _is_confidence(fields[8])):
                raise InputError(
                    "expected `LEXEME file channel start duration word subtype speaker confidence`, "
                    f"but the line has {len(fields)} fields.",
                    path,
                    line=line,
                )
            lexemes.append(row)
        elif record not in _RECORDS:
            unknown.append(row)
        elif len(fields) > 2:
            mentioned.append((fields[1], fields[2]))
    if unknown:
        line, fields = unknown[0]
        log.warning("%s: skipped %d lines of no RTTM type, such as %r on line %d.", path, len(unknown), fields[0], line)
    fluent = np.array([fields[6].lower() not in ("frag", "fp") for _, fields in lexemes], bool)
    return _columns(lexemes, 1, [fields[7] for _, fields in lexemes], fluent, mentioned, path)


def _from_ctm(rows: list[Row], path: File) -> ReferenceWords:
    kept = []
    skipping = False
    for row in rows:
        line, fields = row
        if not 5 <= len(fields) <= 8:
            raise InputError(
                "expected an RTTM, or a CTM line `recording channel start duration word [confidence]`, "
                f"but the line has {len(fields)} fields. A reference needs the time of every word.",
                path,
                line=line,
            )
        if len(fields) > 5 and not _is_confidence(fields[5]):
            raise InputError(f"the confidence is {fields[5]!r}. Give each word a line of its own.", path, line=line)
        # Of a block of alternatives, the first is taken as what was said. "@" is the empty one.
        if (mark := fields[4].upper()) in ("<ALT_BEGIN>", "<ALT>", "<ALT_END>"):
            skipping = mark == "<ALT>"
        elif not skipping and mark != "@":
            kept.append(row)
    vocabulary, labels = Vocabulary.encode(fields[4] for _, fields in kept)
    silent = (vocabulary.kinds()[labels] == SILENCE).tolist()
    mentioned = [(fields[0], fields[1]) for (_, fields), quiet in zip(kept, silent, strict=True) if quiet]
    kept = [row for row, quiet in zip(kept, silent, strict=True) if not quiet]
    words = _columns(kept, 0, [""] * len(kept), np.ones(len(kept), bool), mentioned, path)
    if np.count_nonzero(words.start > 2) >= 5 and (words.duration >= words.start).all():
        raise InputError("the fourth column holds end times, where a CTM has durations. Subtract the starts.", path)
    return words


def _columns(
    rows: list[Row], first: int, speaker: list[str], fluent: Array, mentioned: list[tuple[str, str]], path: File
) -> ReferenceWords:
    """Both formats have the recording, channel, start, duration and word in a row, from column `first`."""
    lines = [line for line, _ in rows]
    recording, channel, start, duration, word = ([fields[first + at] for _, fields in rows] for at in range(5))
    starts = numbers([value.replace(",", ".") for value in start], "start", path, lines)
    durations = numbers([value.replace(",", ".") for value in duration], "duration", path, lines)
    return ReferenceWords(recording, channel, speaker, word, starts, durations, fluent, mentioned)
