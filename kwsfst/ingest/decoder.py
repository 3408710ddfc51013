"""Stretches of audio to placed lattices, through the chosen recognisers and the cache of their decodes."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kwsfst.audio.stretches import RATE, Excerpt, Stretch
from kwsfst.formats.source import ReadOptions
from kwsfst.ingest.decode_cache import Clip, cached
from kwsfst.ingest.recognisers.letters import letter_lattice
from kwsfst.ingest.recognisers.protocol import Decode, Hardware, Recogniser
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import AND, Origin
from kwsfst.lattice.vocabulary import EPSILON
from kwsfst.runtime.arrays import Array, Seconds

# A few seconds of accented speech often pass for another language. The language of most recordings gets these odds.
_USUAL_ODDS = 30.0
_CLIPS_FOR_LANGUAGE = 2


class Sound(NamedTuple):
    """A stretch that has been read. `language` is empty until it is known."""

    stretch: Stretch
    excerpts: list[Excerpt]
    language: str = ""

    @classmethod
    def read(cls, stretch: Stretch, language: str = "") -> "Sound":
        return cls(stretch, stretch.read(keep_silence=True), language)

    @property
    def clips(self) -> list[Clip]:
        return [Clip(self.stretch.path, excerpt.samples) for excerpt in self.excerpts if excerpt.speech]


def decodes_of(recogniser: Recogniser, clips: Sequence[Clip], language: str, hardware: Hardware) -> list[Decode]:
    key = f"{recogniser.name} {recogniser.version} {language if recogniser.detects_language else ''}"
    return cached(key, clips, partial(recogniser.decode, language=language, hardware=hardware))


@dataclass(frozen=True)
class Decoder:
    """The first of the `recognisers` gives the words, and the others a tier of letters for the same utterances."""

    recognisers: tuple[Recogniser, ...]
    options: ReadOptions
    hardware: Hardware = Hardware()
    usual_language: str = ""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(recogniser.name for recogniser in self.recognisers)

    @property
    def longest(self) -> Seconds | None:
        return min((each.longest for each in self.recognisers if each.longest), default=None)

    @property
    def detects_language(self) -> bool:
        return self.recognisers[0].detects_language and not self.options.language

    def chances_of_languages(self, clips: Sequence[Clip]) -> Counter[str]:
        """Each language's mean probability over the longest clips. Music is in no clear language, and counts little."""
        first, chances = self.recognisers[0], Counter[str]()

        def detect(samples: list[Array]) -> list[Decode]:
            found = first.languages(samples, self.hardware)
            return [{"codes": np.array(list(each)), "chances": np.array(list(each.values()))} for each in found]

        longest = sorted(clips, key=lambda clip: -len(clip.samples))[:_CLIPS_FOR_LANGUAGE]
        for heard in cached(f"{first.name} {first.version} language", longest, detect):
            weighed = heard["chances"] * heard["chances"].max() ** 4 / len(longest)
            chances.update(dict(zip(heard["codes"].tolist(), weighed.tolist(), strict=True)))
        return chances

    def likeliest_language(self, chances: Mapping[str, float]) -> str:
        odds = {code: chance * (_USUAL_ODDS if code == self.usual_language else 1) for code, chance in chances.items()}
        return max(odds, key=odds.__getitem__, default="")

    def with_language(self, sound: Sound) -> Sound:
        language = sound.language or self.options.language or self.recognisers[0].language
        if not language and self.detects_language:
            language = self.likeliest_language(self.chances_of_languages(sound.clips)) or self.usual_language
        return sound._replace(language=language)

    def decode(self, clips: Sequence[Clip], language: str) -> list[tuple[Decode, ...]]:
        """For each clip, every recogniser's decode."""
        by_recogniser = [decodes_of(each, clips, language, self.hardware) for each in self.recognisers]
        return list(zip(*by_recogniser, strict=True))

    def lattices(self, sound: Sound) -> Iterator[Lattice]:
        sound = self.with_language(sound)
        stretch = sound.stretch
        decodes = iter(self.decode(sound.clips, sound.language))
        for excerpt in sound.excerpts:
            seconds = len(excerpt.samples) / RATE
            for lattice in self._tiers(next(decodes), seconds) if excerpt.speech else [self._silence(seconds)]:
                yield lattice.replace(
                    utterance=excerpt.utterance,
                    recording=stretch.recording,
                    channel=stretch.channel or "1",
                    offset=excerpt.start,
                    duration=seconds,
                    origin=lattice.origin._replace(language=sound.language, source=stretch.path),
                )

    def _silence(self, seconds: Seconds) -> Lattice:
        """It keeps the recording's length in the index."""
        first = self.recognisers[0]
        return Lattice.from_words("", [(EPSILON, 0, seconds)], origin=Origin(first.kind, first.name))

    def _tiers(self, decodes: Sequence[Decode], seconds: Seconds) -> list[Lattice]:
        """One clip's lattices, of which no two are in the same unit."""
        heard = [
            lattice.replace(origin=Origin(recogniser.kind, recogniser.name))
            for recogniser, decode in zip(self.recognisers, decodes, strict=True)
            for lattice in recogniser.lattices(decode, seconds)
        ]
        by_unit = {lattice.unit: lattice for lattice in reversed(heard)}
        if further := [lattice for lattice in heard[1:] if lattice.unit == "word"]:
            origin = Origin(further[0].origin.kind, AND.join(self.names[1:]))
            by_unit["grapheme"] = letter_lattice(further).replace(origin=origin)
        return [by_unit.pop("word"), *by_unit.values()]
