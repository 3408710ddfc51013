"""Back-off language models in the ARPA text format."""

import io
import math
import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.text import File
from kwsfst.runtime.arrays import Array

# Toolkits write prose first, and some of it describes the format: only a lone mark before a real count starts it.
_START = re.compile(r"^[ \t]*\\data\\\s*^(?=[ \t]*ngram[ \t]+1[ \t]*=[ \t]*\d)", re.MULTILINE | re.IGNORECASE)
_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d{1,3})-grams:", re.IGNORECASE)


class Arpa(NamedTuple):
    """`unigram` holds natural logs. An n-gram is a row of positions in `words`."""

    words: list[str]
    unigram: Array
    bigrams: Array
    trigrams: Array


def parse_arpa(text: str, path: File | None = None) -> Arpa:
    """The unigrams, bigrams and trigrams of a model of any order."""
    ids: dict[str, int] = {}
    unigram: list[float] = []
    ngrams = {2: array("i"), 3: array("i")}
    for number, order, probability, words in _entries(text, path):
        if order == 1:
            if ids.setdefault(words[0], len(unigram)) == len(unigram):
                unigram.append(probability * math.log(10))
        elif order in ngrams:
            try:
                ngrams[order].extend(map(ids.__getitem__, words))
            except KeyError as error:
                raise InputError(f"the word {error} is not among the 1-grams.", path, line=number) from None
    if not ids:
        raise InputError("the language model has no words.", path)
    return Arpa(list(ids), np.array(unigram), *(np.array(rows).reshape(-1, n) for n, rows in ngrams.items()))


def _entries(text: str, path: File | None) -> Iterator[tuple[int, int, float, list[str]]]:
    """Each n-gram's line number, order, log probability and words."""
    start = _START.search(text)
    if not start:
        raise InputError("this is not an ARPA language model: it has no \\data\\ line before 'ngram 1='.", path)
    promised: dict[int, int] = {}
    seen: dict[int, int] = {}
    order = 0
    for number, line in enumerate(io.StringIO(text[start.end() :]), text.count("\n", 0, start.end()) + 1):
        # Only spaces and tabs part fields: a word may hold any other blank.
        line = line.strip(" \t\n")
        if not line or line[0] == "#":
            continue
        if line[0] == "\\":
            if line.lower() == "\\end\\":
                break
            if not (section := _SECTION.fullmatch(line)):
                raise InputError(f"expected a heading such as \\2-grams:, not {line[:40]!r}.", path, line=number)
            order = int(section[1])
            seen.setdefault(order, 0)
        elif not order:
            if not (count := _COUNT.fullmatch(line)):
                raise InputError(f"expected a count such as 'ngram 2=10', not {line[:40]!r}.", path, line=number)
            promised[int(count[1])] = int(count[2])
        else:
            fields = line.split() if line.isascii() else re.split("[ \t]+", line)
            try:
                probability = float(fields[0].replace(",", "."))
            except ValueError:
                probability = math.nan
            if not (probability <= 1 and order < len(fields) <= order + 2):
                cause = f"expected a log probability, {order} word(s) and an optional back-off, not {line[:60]!r}."
                raise InputError(cause, path, line=number)
            seen[order] += 1
            yield number, order, probability, fields[1 : order + 1]
    for order, expected in promised.items():
        if seen.get(order, 0) < expected:
            cause = f"the model promises {expected} {order}-grams and has {seen.get(order, 0)}, so it is cut short."
            raise InputError(f"{cause} Copy or write it again.", path)
