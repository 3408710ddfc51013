"""Pronunciation lexicons: Kaldi's lexicon.txt, lexiconp.txt and align_lexicon.txt, CMUdict, and HTK's dictionaries."""

import re
from collections import Counter
from os import PathLike
from typing import TypeAlias

from kwsfst.errors import InputError
from kwsfst.formats.rows import Row, column_name, split_cells
from kwsfst.formats.text import read_lines
from kwsfst.lattice.lexicon import Lexicon

_Rows: TypeAlias = list[tuple[int, list[str]]]

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_DISAMBIGUATION = re.compile(r"#\d+")
_HEADINGS = frozenset("pronunciation pronunciations pron phones phonemes transcription probability prob".split())
_SOUNDLESS = frozenset({"<eps>", "<s>", "</s>", "#0", "!NULL"})
_POSITIONS = ("_B", "_I", "_E", "_S")
_FORM = "Each line is a word, optionally a probability, and its phones, such as: cat K AE T"


def read_lexicon(path: str | PathLike[str], encoding: str | None = None) -> Lexicon:
    """The lexicon in a file. Word-position suffixes such as `_B` are removed; stress and tone marks are kept."""
    lines = [(number, line) for number, line in read_lines(path, encoding) if not _is_comment(line)]
    try:
        rows = _without_trailing_comments(_without_heading(_fields(lines)))
        _check_kind(rows)
        lexicon = Lexicon.from_rows(_entries(rows))
    except InputError as error:
        raise error.at(path) from None
    return lexicon


def _is_comment(line: str) -> bool:
    # CMUdict has words such as "#HASH-MARK" and ";SEMI-COLON".
    return line[0] in "#;" and (line == "#" or line.startswith((";;", "##", "# ", "#\t")))


def _fields(lines: list[tuple[int, str]]) -> _Rows:
    """Lines split into a word and what follows it. In a spreadsheet's export, a word may hold spaces."""
    body = lines[2:] if len(lines) > 10 else lines[1:] or lines
    for delimiter in ";,\t":
        if not all(delimiter in line for _, line in body[:50]):
            continue
        # Kaldi writes "word 1.0<tab>phones", and a decimal comma is no delimiter.
        if 2 * sum(len(line.partition(delimiter)[0].split()) != 1 for _, line in body[:50]) > len(body[:50]):
            continue
        # In tab-separated X-SAMPA, a quotation mark is a stress mark.
        if delimiter != "\t" or all(line[0] == '"' for _, line in body[:50]):
            cells = split_cells(lines, delimiter)
        else:
            cells = [(number, line.split("\t")) for number, line in lines]
        if len(cells) > 2 and len(cells[0][1]) == 1 and len(cells[0][1][0].split()) > 1:
            _check_not_a_title(*cells)
        return [
            (number, [row[0].strip(), *" ".join(row[1:]).split()] if len(row) > 1 else row[0].split())
            for number, row in cells
            if row[0] != "sep="
        ]
    return [(number, line.split()) for number, line in lines]


def _check_not_a_title(first: Row, *others: Row) -> None:
    """A first line without the delimiter is either typed in by hand, with known phones, or a title."""
    known = {field for _, row in others for cell in row[1:] for field in cell.split()}
    if known.isdisjoint(first[1][0].split()[1:]):
        raise InputError(f"this looks like a title, not an entry. Remove it. {_FORM}", line=first[0])


def _without_heading(rows: _Rows) -> _Rows:
    for position, (_, fields) in enumerate(rows[:3]):
        if len(fields) > 1 and all(column_name(field) in _HEADINGS for field in fields[1:]):
            return rows[position + 1 :]
    return rows


def _without_trailing_comments(rows: _Rows) -> _Rows:
    """CMUdict ends some lines with "# remark", but Babel's lexicons put "#" between the parts of a compound."""
    marked = [fields for _, fields in rows if "#" in fields[1:]]
    if marked:
        phones = {phone for _, fields in rows for phone in fields[1 : (fields + ["#"]).index("#", 1)]} | {"#"}
        for fields in marked:
            cut = fields.index("#", 1)
            fields[cut:] = [field for field in fields[cut:] if field != "#"] if phones >= set(fields[cut:]) else []
    return rows


def _check_kind(rows: _Rows) -> None:
    if not rows:
        raise InputError(f"this lexicon is empty. {_FORM}")
    if all(field.isdigit() for _, fields in rows for field in fields):
        raise InputError("this file holds only numbers, as align_lexicon.int does. Pass lexicon.txt, with words.")
    if all(len(fields) == 2 and fields[1].isdigit() for _, fields in rows):
        raise InputError(f"this is a symbol table, like words.txt, not a lexicon. {_FORM}")


def _entries(rows: _Rows) -> list[tuple[str, list[str], float]]:
    aligned = all(fields[:1] == fields[1:2] for _, fields in rows) and any(len(fields) > 2 for _, fields in rows)
    # A bare "1" is a phone in X-SAMPA, so it is a probability only among probabilities.
    weighted = all(len(fields) > 1 and _NUMBER.fullmatch(fields[1]) for _, fields in rows)
    decimals = any(_is_decimal(fields[1]) for _, fields in rows[:100] if len(fields) > 1)
    entries, bare = [], []
    for number, fields in rows:
        word, phones, weight = fields[0], fields[2 if aligned else 1 :], 1.0
        if not word:
            raise InputError(f"this line has no word. {_FORM}", line=number)
        if word[-1] == ")":
            word = _VARIANT.sub("", word)
        if phones and phones[0][0] == "[" and phones[0][-1] == "]" and (len(phones) > 1 or phones[0] == "[]"):
            del phones[0]  # HTK's output symbol
        if phones and (weighted or _is_decimal(phones[0]) or decimals and phones[0] == "1"):
            weight = float(phones.pop(0).replace(",", "."))
            if not 0 < weight < float("inf"):
                raise InputError(f"the probability of {word!r} is {weight:g}. It must be above zero.", line=number)
            while phones and _is_decimal(phones[0]):
                del phones[0]  # the silence probabilities of lexiconp_silprob.txt
        elif phones:
            bare.append((number, phones[0]))
        if phones and phones[-1][0] == "#" and _DISAMBIGUATION.fullmatch(phones[-1]):
            del phones[-1]
        if phones and phones[0].endswith(("_B", "_S")) and all(phone.endswith(_POSITIONS) for phone in phones):
            phones = [phone[:-2] or phone for phone in phones]
        if phones and word != "<eps>":
            entries.append((word, phones, weight))
        elif word not in _SOUNDLESS:
            raise InputError(f"the word {word[:60]!r} has no phones. {_FORM}", line=number)
    if 0 < 2 * len(bare) < len(rows):
        # Some lines may lack a probability, but what stands in its place must then be a phone.
        uses = Counter(phone for _, phones, _ in entries for phone in phones)
        uses.subtract(field for _, field in bare)
        for number, field in bare:
            if not uses[field]:
                raise InputError(f"{field[:40]!r} is not a probability, as the other lines have here.", line=number)
    return entries


def _is_decimal(field: str) -> bool:
    return field[-1].isdigit() and not field.isdigit() and bool(_NUMBER.fullmatch(field))
