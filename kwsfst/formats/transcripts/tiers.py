"""Which tiers of an annotation hold speech. Others hold phones, glosses, translations or comments."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from kwsfst.errors import InputError
from kwsfst.values.transcript import Turn, Word

log = logging.getLogger(__name__)

Kind = Literal["words", "text", "phones", "other", "unknown"]

_KINDS: dict[Kind, str] = {
    "other": "translation trans transl ft fte ftn fn gloss glosses ge gls ps pos mb morph morpheme morphemes lemma "
    "syllable syllables syll mas kan tone tones tobi intonation prosody pitch stress accent comment comments note "
    "notes nt ref id segnum misc noise noises event events gesture gestures gest gaze vot silences hits",
    "words": "word words wd ort mots mot wort palabras",
    "phones": "phone phones phoneme phonemes phon ph phonetic segment segments mau ipa",
    "text": "text tx txt utterance utterances utt sentence sentences phrase phrases transcript transcription "
    "ortho orthography orthographic trn speech default ipu ipus",
}
_NAME = re.compile(r"[^\W\d_]+")
_PAUSES = frozenset("sp sil <p:> <p> <eps> <sil> # _ pau".split())
_BRACES = re.compile(r"\{([^{}]*)\}")


class Tier(NamedTuple):
    name: str
    intervals: Sequence[Word]
    kind: Kind
    speaker: str


def kind_of(name: str) -> Kind:
    parts = set(_NAME.findall(name.lower()))
    return next((kind for kind, names in _KINDS.items() if not parts.isdisjoint(names.split())), "unknown")


def named_tier(name: str, intervals: Sequence[Word]) -> Tier:
    """A tier is called "words", "Ann - words", "tx@Ann", or just by its speaker."""
    role, at, speaker = name.partition("@")
    if not at:
        speaker, dash, role = name.rpartition(" - ")
        if not dash and len(halves := re.split(r"[-_ ]", name, maxsplit=1)) == 2:
            named = [half for half in halves if kind_of(half) == "unknown"]
            speaker = named[0] if len(named) == 1 else ""
    kind = kind_of(role)
    spoken = [word for word in intervals if word.text.strip() and word.text.strip() not in _PAUSES]
    return Tier(name, spoken, kind, speaker.strip() or (name if kind == "unknown" else ""))


def turns_of_tiers(tiers: Sequence[Tier], path: Path) -> list[Turn]:
    """The turns of each speaker's finest tier. A tier of no known kind is speech only where no other is."""
    tiers = [tier for tier in tiers if tier.intervals]
    named = {tier.speaker for tier in tiers if tier.kind in ("words", "text")}
    chosen = [t for t in tiers if t.kind == "unknown" and "" not in named and t.speaker not in named]
    for speaker in named:
        words, text = ([t for t in tiers if (t.speaker, t.kind) == (speaker, kind)] for kind in ("words", "text"))
        # Words may have been marked in only a part of the recording.
        chosen += words if words and _letters(words) >= 0.8 * _letters(text) else text
    # A tier that names no speaker may hold everyone's speech again.
    theirs = [tier for tier in chosen if tier.speaker]
    chosen = theirs if theirs and 0.8 <= _letters(chosen) / max(_letters(theirs), 1) - 1 <= 1.25 else chosen
    if tiers and not chosen:
        names = ", ".join(tier.name for tier in tiers[:10])
        raise InputError(f"none of its tiers ({names}) holds speech. Name that tier words, or by its speaker.")
    if others := [tier.name for tier in tiers if not any(tier is one for one in chosen)]:
        used = ", ".join(sorted(tier.name for tier in chosen))
        log.info("%s: read the tiers %s, and passed over %s.", path, used, ", ".join(others))
    return [
        Turn([word._replace(text=_BRACES.sub(r"[\1]", word.text))], tier.speaker, word.start, word.end)
        for tier in sorted(chosen, key=lambda tier: tier.name)
        for word in tier.intervals
    ]


def _letters(tiers: Sequence[Tier]) -> int:
    return sum(sum(map(str.isalnum, word.text)) for tier in tiers for word in tier.intervals)
