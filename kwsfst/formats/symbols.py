"""OpenFst symbol tables as text: Kaldi's words.txt and phones.txt."""

import os
from functools import lru_cache
from os import PathLike

from kwsfst.errors import InputError
from kwsfst.formats.text import read_text
from kwsfst.lattice.vocabulary import EPSILON, Vocabulary

# Ids may be skipped, but one stray number must not decide the size of the table.
_MOST_SKIPPED_IDS = 2_000_000


def read_symbols(path: str | PathLike[str], encoding: str | None = None) -> Vocabulary:
    """The table of `symbol id` lines. Id 0 is the empty word, whatever its name."""
    status = os.stat(path)
    return _read(os.fspath(path), encoding, (status.st_ino, status.st_mtime_ns, status.st_size))


# The archives of one decode share a table, and so share the work that is done once for each Vocabulary.
@lru_cache(maxsize=4)
def _read(path: str, encoding: str | None, version: tuple[int, ...]) -> Vocabulary:
    lines = read_text(path, encoding).replace("\t", " ").split("\n")
    symbols: dict[int, str] = {}
    for number, line in enumerate(lines, 1):
        # Only spaces and tabs separate fields: a word may hold a no-break space.
        symbol, _, digits = line.strip(" ").rpartition(" ")
        if not digits:
            continue
        symbol = symbol.rstrip(" ")
        if not (symbol and digits.isascii() and digits.isdigit() and len(digits) < 11) or " " in symbol:
            raise InputError(
                f"expected a symbol and its id, as in words.txt, but found {line[:60]!r}.", path, line=number
            )
        label = int(digits)
        if label > len(lines) + _MOST_SKIPPED_IDS:
            raise InputError(
                f"id {label} is far beyond the table's size. Number the symbols from 0.", path, line=number
            )
        if symbols.setdefault(label, symbol) != symbol:
            raise InputError(f"id {label} names both {symbols[label]!r} and {symbol!r}.", path, line=number)
    if not symbols:
        raise InputError("the symbol table is empty.", path)
    symbols[0] = EPSILON
    vocabulary = Vocabulary([symbols.get(label, "") for label in range(max(symbols) + 1)])
    vocabulary.name = path
    return vocabulary
