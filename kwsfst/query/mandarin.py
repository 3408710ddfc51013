"""Han text in the phones of the user's lexicon, however the lexicon splits words and names its phones."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import TypeAlias

from kwsfst.errors import MissingExtraError, QueryError
from kwsfst.lattice.lexicon import Lexicon, Phones, Pronunciations
from kwsfst.lattice.units import HAN, pinyin, split_syllable, toneless
from kwsfst.query.grammar import built_in
from kwsfst.query.readings import best_combinations

_Votes: TypeAlias = defaultdict[tuple[str, ...], Counter[Phones]]

_LONGEST_WORD = 8
_SAMPLED_WORDS = 30_000
_SAMPLED_CHARACTERS = 3000
_CONTEXT_WEIGHT = 0.6
_RARE_READING_WEIGHT = 0.02
_KANA = re.compile("[\u3041-\u30ff]")
_TONED_PINYIN = re.compile(r"(?:[a-zü]{1,6}[1-5] ?)+")
# Lexicons often give the "i" of "si", "shi" and "ri" names of their own.
_APICALS = {"z": "z", "c": "z", "s": "z", "zh": "zh", "ch": "zh", "sh": "zh", "r": "r"}
_SHORT_FINALS = {"iou": "iu", "uei": "ui", "uen": "un", "ueng": "ong"}


class MandarinSpeller:
    """Covers text with the lexicon's words. A character left over is read as in those words, and by pypinyin."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon
        self._phones = frozenset(lexicon.phones)

    @cached_property
    def fits(self) -> bool:
        """Whether the lexicon is Mandarin's, and not Japanese or Cantonese: pinyin predicts how it starts words."""
        if not self._characters:
            return False
        try:
            votes = [counts for key, counts in self._votes.items() if key[0] == "initial"]
        except MissingExtraError:
            return not any(_KANA.search(word) for word in self._lexicon.words)
        return sum(max(counts.values()) for counts in votes) >= 0.9 * sum(counts.total() for counts in votes)

    def pronounce(self, text: str, n: int) -> Pronunciations:
        """The n best pronunciations of a run of Han characters."""
        parts, syllables = [], None
        for start, end in self._cover(text):
            if end - start > 1:
                parts.append(self._lexicon.pronunciations(text[start:end]))
                continue
            try:
                syllables = syllables or pinyin(text)
            except MissingExtraError as error:
                if text[start] not in self._characters:
                    raise QueryError(f'no word of the lexicon has "{text[start]}", and {error}') from None
            parts.append(self._character(text[start], syllables[start] if syllables else []))
        return best_combinations(parts, n)

    def from_pinyin(self, text: str) -> Phones | None:
        """The phones of text such as "bei3 jing1"; None if it is not pinyin with tones, or this is not Mandarin."""
        if not _TONED_PINYIN.fullmatch(text := text.lower()) or not self.fits:
            return None
        phones: Phones = ()
        for spoken, _ in built_in("mandarin_syllables").rewrite(text)[:1]:
            for initial, final, tone in re.findall(r"(?:([a-z]+) )?([a-z]+)([1-5])", spoken):
                if not (syllable := self._syllable(initial, final, tone)):
                    return None
                phones += syllable
        return phones or None

    def _cover(self, text: str) -> list[tuple[int, int]]:
        """The spans of the fewest words and single characters that make up the text."""
        best: list[list[tuple[int, int]]] = [[]]
        for end in range(1, len(text) + 1):
            starts = [at for at in range(max(0, end - _LONGEST_WORD), end - 1) if text[at:end] in self._lexicon.ids]
            start = min([*starts, end - 1], key=lambda at: len(best[at]))
            best.append([*best[start], (start, end)])
        return best[-1]

    def _character(self, character: str, syllables: list[str]) -> Pronunciations:
        seen = self._characters.get(character, Counter())
        weights = {phones: (1 - _CONTEXT_WEIGHT) * count / seen.total() for phones, count in seen.items()}
        for rank, syllable in enumerate(syllables[: 1 if seen else 3]):
            if phones := self._syllable(*split_syllable(syllable)):
                weights[phones] = weights.get(phones, 0.0) + (_RARE_READING_WEIGHT if rank else _CONTEXT_WEIGHT)
        if not weights:
            raise QueryError(f'"{character}" has no pronunciation in the lexicon\'s phones. Use --pronunciation.')
        return sorted(weights.items(), key=lambda pair: -pair[1])

    def _entries(self) -> Iterator[tuple[str, Phones]]:
        words = sorted(filter(HAN.fullmatch, self._lexicon.words), key=len)[:_SAMPLED_WORDS]
        return ((word, phones) for word in words for phones, _ in self._lexicon.entries[word])

    @cached_property
    def _characters(self) -> dict[str, Counter[Phones]]:
        """How often the lexicon gives each character each reading."""
        entries = list(self._entries())
        finals = {toneless(phones[-1]) for _, phones in entries}
        closes = {phone for phone in self._phones if toneless(phone) in finals}
        split = []
        for word, phones in entries:
            ends = [at for at, phone in enumerate(phones, 1) if phone in closes] if len(word) > 1 else [len(phones)]
            if len(ends) == len(word):
                split.append((word, [phones[low:high] for low, high in zip([0, *ends], ends, strict=False)]))
        # Where finals are written as several phones, most words do not split, and the rest do so by chance.
        regular = sum(len(word) > 1 for word, _ in split) >= 0.9 * sum(len(word) > 1 for word, _ in entries)
        readings: dict[str, Counter[Phones]] = defaultdict(Counter)
        for word, syllables in split:
            if regular or len(word) == 1:
                for character, syllable in zip(word, syllables, strict=True):
                    readings[character][syllable] += 1
        return dict(readings)

    @cached_property
    def _votes(self) -> _Votes:
        """How the lexicon writes each syllable, initial and final of pinyin, with "#" for the tone."""
        votes: _Votes = defaultdict(Counter)
        parts: dict[str, tuple[str, str, str]] = {}
        for character in list(self._characters)[:_SAMPLED_CHARACTERS]:
            for reading in pinyin(character)[0][:1]:
                initial, final, _ = parts.get(reading) or parts.setdefault(reading, split_syllable(reading))
                phones = self._characters[character].most_common(1)[0][0]
                template = tuple(phone if toneless(phone) == phone else phone[:-1] + "#" for phone in phones)
                votes["syllable", initial, final][template] += 1
                if initial and len(template) > 1:
                    votes["initial", initial][template[:1]] += 1
                    votes[_final_key(initial, final)][template[1:]] += 1
        return votes

    @cached_property
    def _spellings(self) -> dict[tuple[str, ...], Phones]:
        return {key: counts.most_common(1)[0][0] for key, counts in self._votes.items()}

    def _syllable(self, initial: str, final: str, tone: str) -> Phones | None:
        """The syllable as the lexicon writes it; or else by its parts; or else by their usual names."""
        spellings = self._spellings
        head = spellings.get(("initial", initial), (initial,)) if initial else ()
        names = [(name + mark,) for name in (final, _SHORT_FINALS.get(final, final)) for mark in ("#", "")]
        tails = [spellings.get(_final_key(initial, final)), *names]
        by_parts = [head + tail for tail in tails if tail]
        whole = spellings.get(("syllable", initial, final))
        # One character with an odd reading must not decide how its whole syllable is written.
        if whole and initial and whole[:1] != head:
            whole = None
        for template in filter(None, [whole, *by_parts]):
            # A small lexicon lacks some finals in some tones.
            for digit in tone + "51234":
                phones = tuple(phone.replace("#", digit) for phone in template)
                if self._phones.issuperset(phones):
                    return phones
        return None


def _final_key(initial: str, final: str) -> tuple[str, ...]:
    return "final", final, _APICALS.get(initial, "") if final == "i" else ""
