"""How alike two units are likely to sound, judged by their names alone: the prior of every confusion model."""

import unicodedata
from collections.abc import Sequence

import numpy as np

from kwsfst.lattice.units import toneless
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold

# ARPAbet, IPA, pinyin and most spelling-based phone sets begin a symbol with a letter that tells its class.
_VOWELS = ("iyɪɨи", "eɛæəɜɚэе", "aɑʌɐа", "oɔɒо", "uʊʉvу")
_CONSONANTS = ("pbпб", "tdʈɖɾтд", "kgqcɡкг", "fvθðфв", "szxcсзц", "ʃʒɕʂcjxшжч", "mnŋɲмн", "lrɹɫлр", "wyjй", "hxɦх")
_CLASSES = [*_VOWELS, *_CONSONANTS]
_SAME_BASE, _SAME_LETTER, _SAME_CLASS, _BOTH_VOWELS = 40.0, 8.0, 6.0, 4.0


def _base(unit: str) -> str:
    """Without case, tone, stress, length or accents."""
    letters = unicodedata.normalize("NFD", toneless(fold(unit)))
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).rstrip(":ː") or unit


class Similarity:
    """Compares any unit with those of one inventory."""

    def __init__(self, units: Sequence[str]) -> None:
        self._bases = np.array([_base(unit) for unit in units])
        self._letters = self._bases.astype("U1")
        self._members = np.array([np.isin(self._letters, list(members)) for members in _CLASSES])
        self._vowels = np.isin(self._letters, list("".join(_VOWELS).replace("v", "")))

    def to(self, unit: str) -> Array:
        """For each unit of the inventory, how many times likelier than chance it is heard in place of `unit`."""
        base = _base(unit) or " "
        classes = [base[0] in members for members in _CLASSES]
        is_vowel = any(classes[: len(_VOWELS)]) and base[0] != "v"
        return np.select(
            [
                self._bases == base,
                self._letters == base[0],
                self._members[classes].any(axis=0) & (self._vowels == is_vowel),
                self._vowels & is_vowel,
            ],
            [_SAME_BASE, _SAME_LETTER, _SAME_CLASS, _BOTH_VOWELS],
            1.0,
        )
