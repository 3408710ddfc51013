"""Words as sub-word units: graphemes, Mandarin initials and finals, and morphs."""

import logging
import math
import random
import re
import unicodedata
from collections.abc import Mapping
from itertools import islice, product

from kwsfst.errors import require
from kwsfst.lattice.lexicon import Lexicon, Phones, pack, unpack
from kwsfst.text.folding import fold

HAN = re.compile("[\u3007\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af]+")
# A letter of a script that puts no spaces between words (Thai, Lao, Burmese, Khmer, kana, Han), with its marks.
_UNSPACED_LETTERS = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3007\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003134f"
_UNSPACED_MARKS = "".join(
    chr(code)
    for code in (*range(0xE00, 0xF00), *range(0x1000, 0x10A0), *range(0x1780, 0x1800), 0x3099, 0x309A)
    if unicodedata.category(chr(code)).startswith("M")
)
UNSPACED = re.compile(f"([{_UNSPACED_LETTERS}][{_UNSPACED_MARKS}]*)")

_ASCII_UNITS = re.compile("[a-z0-9]")
_TONE = re.compile(r"(?<=[^\d_])_?[0-9]$")
# Vowel points and the tatweel are usually left out, so a word is the same with or without them.
_OPTIONAL = re.compile("[\u0591-\u05c7\u0640\u064b-\u065f\u0670\ufe00-\ufe0f]")


def graphemes(word: str) -> Phones:
    """The word's folded letters and digits, each with its accents. Apostrophes and hyphens are not spoken.

    A Han character or a Hangul syllable is one unit. So is a vowel sign of an Indic or South-East Asian script,
    as it is a sound of its own. A word of symbols alone is spelled by its symbols.
    """
    text = fold(word)
    if text.isascii():
        return tuple(text if text.isalnum() else _ASCII_UNITS.findall(text) or "".join(text.split()))
    units: list[str] = []
    for character in _OPTIONAL.sub("", text):
        category = unicodedata.category(character)[0]
        if category == "M" and units and unicodedata.combining(character) not in (0, 103, 118):
            units[-1] += character
        elif category in "LMN" and character != "\u02bc":
            units.append(character)
    return tuple(units or "".join(text.split()))


def toneless(phone: str) -> str:
    """The phone without its tone or stress digit: `ang3` is `ang`, and `a_2` is `a`."""
    return _TONE.sub("", phone)


def without_tones(lexicon: Lexicon) -> Lexicon:
    """The lexicon in which words that differ only in tone or stress sound alike."""
    return lexicon.renamed(toneless)


def pinyin(text: str) -> list[list[str]]:
    """The readings of each character of Han text, such as `zhong1`; the one that fits the context is first.

    The neutral tone is 5, and ü is `v`. A character with no known reading gets none.
    """
    pypinyin = require("pypinyin", "mandarin")
    options = {"style": pypinyin.Style.TONE3, "neutral_tone_with_five": True, "errors": lambda run: [[""]] * len(run)}
    in_context = pypinyin.pinyin(text, **options)
    found = []
    for character, first in zip(text, in_context, strict=True):
        alone = pypinyin.pinyin(character, heteronym=True, **options)[0]
        found.append([reading for reading in dict.fromkeys([first[0], *alone]) if reading.isascii() and reading])
    return found


def split_syllable(syllable: str) -> tuple[str, str, str]:
    """A pinyin syllable's initial (or ""), final and tone, as sounded: `you3` is `iou3`, and `qu4` is `q v4`."""
    convert = require("pypinyin.contrib.tone_convert", "mandarin")
    base, tone = toneless(syllable), syllable[len(toneless(syllable)) :]
    final = convert.to_finals(base, strict=True)
    return (convert.to_initials(base, strict=True), final, tone) if final else ("", base, tone)


def initials_and_finals(text: str, tones: bool = True, n: int = 4) -> list[Phones]:
    """Up to n readings of Mandarin text as initials and finals, such as `zh ong1 g uo2`.

    The first is the reading in context. Each other one changes the reading of one character. What is not Han is
    spelled in graphemes.
    """
    choices: list[list[Phones]] = []
    for position, run in enumerate(re.split(f"({HAN.pattern})", fold(text))):
        if position % 2 == 0:
            choices.append([graphemes(run) if any(map(str.isalnum, run)) else ()])
            continue
        for character, readings in zip(run, pinyin(run), strict=True):
            parts = [(initial, final + tone * tones) for initial, final, tone in map(split_syllable, readings)]
            choices.append(list(dict.fromkeys(tuple(filter(None, part)) for part in parts)) or [(character,)])
    best = [options[0] for options in choices]
    changes = ((rank, at) for rank, at in product(range(1, 4), range(len(choices))) if rank < len(choices[at]))
    others = ([*best[:at], choices[at][rank], *best[at + 1 :]] for rank, at in changes)
    return [tuple(unit for part in parts for unit in part) for parts in (best, *islice(others, n - 1))]


class Morphs:
    """Splits words into morphs that Morfessor Baseline (Creutz and Lagus) finds in a vocabulary.

    Only training needs Morfessor. A word, seen or not, is split by its likeliest sequence of morphs.
    """

    _KIND = "a morph model of format 1"
    _MAX_LETTERS = 30

    def __init__(self, counts: Mapping[str, int]) -> None:
        self.counts = dict(counts)
        log_total = math.log(sum(self.counts.values()) + 1)
        self._costs = {morph: log_total - math.log(count) for morph, count in self.counts.items()}
        self._unseen = 2 * log_total + 1

    @classmethod
    def train(cls, counts: Mapping[str, float], max_words: int = 8000, epochs: int = 2) -> "Morphs":
        """Learn from the `max_words` commonest words, which bounds the time. The same words give the same model."""
        morfessor = require("morfessor", "morph")
        ranked = sorted(counts, key=lambda word: (-counts[word], word))
        spellings = dict.fromkeys("".join(graphemes(word)) for word in ranked if counts[word] > 0)
        words = list(islice((word for word in spellings if 0 < len(word) <= cls._MAX_LETTERS), max_words))
        if not words:
            return cls({})
        model = morfessor.BaselineModel()
        # Each word counts once: with true counts, common words stay whole and share no morphs with rare ones.
        model.load_data((1, graphemes(word)) for word in words)
        # Morfessor shuffles with the global generator, logs each epoch and draws a progress bar of its own.
        logger = logging.getLogger("morfessor")
        saved = random.getstate(), logger.level, morfessor.utils.show_progress_bar
        try:
            random.seed(0)
            logger.setLevel(logging.WARNING)
            morfessor.utils.show_progress_bar = False
            model.train_batch(max_epochs=epochs)
        finally:
            random.setstate(saved[0])
            logger.setLevel(saved[1])
            morfessor.utils.show_progress_bar = saved[2]
        return cls({"".join(morph): count for morph, count in model.get_constructions()})

    def segment(self, word: str) -> Phones:
        """The word's morphs, which joined are its graphemes. A letter that no morph covers stands alone."""
        units = graphemes(word)
        best: list[tuple[float, int]] = [(0.0, 0)]
        for end in range(1, len(units) + 1):
            morph, choice = "", (best[end - 1][0] + self._unseen, end - 1)
            for start in range(end - 1, max(end - self._MAX_LETTERS, 0) - 1, -1):
                morph = units[start] + morph
                if morph in self._costs:
                    choice = min(choice, (best[start][0] + self._costs[morph], start))
            best.append(choice)
        morphs, end = [], len(units)
        while end:
            morphs.append("".join(units[best[end][1] : end]))
            end = best[end][1]
        return tuple(reversed(morphs))

    def to_bytes(self) -> bytes:
        return pack(self._KIND, {"counts": self.counts}, [])

    @classmethod
    def from_bytes(cls, data: bytes) -> "Morphs":
        return cls(unpack(cls._KIND, data)[0]["counts"])
