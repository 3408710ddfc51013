"""The files of a lang or graph folder that say which phones make a word."""

import re
from pathlib import Path

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.kaldi.model import LARGEST_PHONE
from kwsfst.formats.symbols import read_symbols
from kwsfst.formats.text import read_lines
from kwsfst.lattice.transitions import POSITIONS, WordShapes
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array

_WHOLE_NUMBERS = re.compile(r"\d{1,9}(\s+\d{1,9})+", re.ASCII)


def read_word_boundary(path: Path, encoding: str | None = None) -> WordShapes:
    positions = {}
    for number, line in read_lines(path, encoding):
        found = re.fullmatch(r"(\d{1,9})\s+(\w+)", line, re.ASCII)
        if not found or found[2] not in POSITIONS or int(found[1]) > LARGEST_PHONE:
            cause = f"expected a phone's id and one of {', '.join(POSITIONS)}. Pass word_boundary.int, not the .txt."
            raise InputError(cause, path, line=number)
        positions[int(found[1])] = found[2]
    if not positions:
        raise InputError("the file is empty.", path)
    return WordShapes.from_positions(positions)


def read_align_lexicon(path: Path, encoding: str | None = None) -> WordShapes:
    entries = set()
    for number, line in read_lines(path, encoding):
        if not _WHOLE_NUMBERS.fullmatch(line):
            cause = "expected a word's id twice, then its phones' ids. Pass align_lexicon.int, not the .txt."
            raise InputError(cause, path, line=number)
        entries.add(tuple(map(int, line.split())))
    if not entries:
        raise InputError("the file is empty.", path)
    return WordShapes.from_lexicon(entries)


def read_phones(path: Path, encoding: str | None = None) -> tuple[Vocabulary, Array]:
    """The phones without their positions in the word, and the label of each id of phones.txt."""
    names = [re.sub(r"(?<=.)_[BIES]$", "", name) for name in read_symbols(path, encoding).words]
    vocabulary, labels = Vocabulary.encode(name if name and name[0] != "#" else "<eps>" for name in names)
    return vocabulary, np.asarray(labels)
