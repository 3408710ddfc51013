"""SRILM's timed N-best lists, NBestList2.0. Each hypothesis stays a path of its own."""

import math
import re
from collections.abc import Iterator, Sequence

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.rows import number
from kwsfst.formats.text import numbered_lines
from kwsfst.formats.transcripts.chains import chain_lattice
from kwsfst.lattice.lattice import Lattice
from kwsfst.values.transcript import Choice, Word

BYTELOG = 1024 * math.log(1.0001)
# SRILM divides scores by its language weight, 8 by default, to get posteriors.
SRILM_SCALE = 1 / 8
SRILM_PAUSES = ("-pau-", "<s>", "</s>", "*DELETE*", "NULL")

_ENTRY = re.compile(r"\s*(\S+)\s+\(\s*st:\s*(\S+)\s+et:\s*([^\s)]+)(?:\s+g:\s*\S+\s+a:\s*([^\s)]+))?[^()]*\)")


def ranked(hypotheses: Sequence[tuple[float, list[Word]]], scale: float) -> list[Choice]:
    """The choice among hypotheses with log scores, which need not be normalised."""
    if not any(words for _, words in hypotheses):
        return []
    best = max(score for score, _ in hypotheses)
    weights = [math.exp(scale * (score - best)) for score, _ in hypotheses]
    total = sum(weights)
    return [Choice.around([(w / total, words) for w, (_, words) in zip(weights, hypotheses, strict=True)])]


def _hypothesis(line: str) -> tuple[float, list[Word]]:
    score, _, rest = line.removeprefix("(").partition(")")
    units: list[Word] = []
    at = 0
    while entry := _ENTRY.match(rest, at):
        at, unit = entry.end(), Word(entry[1], number(entry[2], "st:"), number(entry[3], "et:"))
        if abs(acoustic := number(entry[4] or "0", "a:")) > 1e7:
            raise InputError(f"a: {entry[4]} is not a score in bytelogs.")
        # Phones and states follow their word, and lie within its times.
        if not (units and units[-1].start <= unit.start < units[-1].end and unit.end <= units[-1].end):
            units.append(unit._replace(acoustic=-acoustic * BYTELOG))
    if rest[at:].strip():
        raise InputError(f"expected `word ( st: 0.1 et: 0.3 g: -5 a: -90 )`, not {rest[at:].strip()[:40]!r}.")
    return number(score, "the score") * BYTELOG, [unit for unit in units if unit.text not in SRILM_PAUSES]


def recognises(file: InputFile) -> bool:
    return file.begins(r"\ANBestList\d")


def read(file: InputFile) -> Iterator[Lattice]:
    path, options = file.path, file.options
    (_, header), *lines = numbered_lines(file.text())
    if header != "NBestList2.0":
        raise InputError("this N-best list has no times, so its words cannot be placed. Write NBestList2.0.", path)
    if not lines:
        raise InputError("the N-best list has no hypotheses.", path)
    hypotheses = []
    for line, text in lines:
        try:
            hypotheses.append(_hypothesis(text))
        except InputError as error:
            raise InputError(error.cause, path, line=line) from None
    scale = SRILM_SCALE if options.acoustic_scale is None else options.acoustic_scale
    yield chain_lattice(ranked(hypotheses, scale), any_case=False, utterance=file.name, acoustic_scale=scale)
