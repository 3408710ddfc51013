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
    "other": "translation transl ft fte ftn fn gloss glosses ge gls ps pos mb morph morpheme morphemes lemma "
    "syllable syllables syll mas kan tone tones tobi intonation prosody pitch stress accent comment comments note "
    "notes nt ref id segnum misc noise noises event events gesture gestures gest gaze vot silences hits marker",
    "words": "word words wd ort mots mot wort palabras",
    "phones": "phone phones phoneme phonemes phon ph phonetic segment segments mau ipa",
    "text": "text tx txt utterance utterances utt sentence sentences phrase phrases transcript transcription "
    "ortho orthography orthographic trn speech default ipu ipus",
}
_NAME = re.compile(r"[^\W\d_]+")
_PART = re.compile(r"[^-_ ]+")
_PAUSES = frozenset("sp sil <p:> <p> <eps> <sil> # _ pau".split())
# In conversation analysis, (.) is a short pause, and brackets hold speech that overlaps.
_SHORT_PAUSE = re.compile(r"\((?:\.|-{1,3})\)")
_OF_DELIVERY = re.compile(r"<<[^<>]{0,30}>|°h+|(?<=\w):+|[\[\]<>↑↓°]")
_BRACES = re.compile(r"\{([^{}]*)\}")


class Tier(NamedTuple):
    name: str
    intervals: Sequence[Word]
    kind: Kind
    speaker: str


def kind_of(name: str) -> Kind:
    """Two capitals are a speaker's initials, and not an abbreviation such as ft."""
    parts = {part.lower() for part in _NAME.findall(name) if len(part) > 2 or part.islower()}
    return next((kind for kind, names in _KINDS.items() if not parts.isdisjoint(names.split())), "unknown")


def named_tier(name: str, intervals: Sequence[Word]) -> Tier:
    """A tier is called "words", "Ann - words", "Ann_words", "tx@Ann", or just by its speaker."""
    role, at, speaker = name.partition("@")
    if not at:
        speaker, dash, role = name.rpartition(" - ")
        speaker = speaker if dash else _PART.sub(lambda part: part[0] * (kind_of(part[0]) == "unknown"), name)
    spoken = [word for word in intervals if word.text.strip() and word.text.strip() not in _PAUSES]
    kind = kind_of(role)
    # Whisper's "segments" are lines, where a phonetician's are phones.
    if kind == "phones" and "segment" in role.lower() and 2 * _letters(spoken) > 7 * len(spoken):
        kind = "text"
    return Tier(name, spoken, kind, name if kind == "unknown" and not at else speaker.strip(' "-_'))


def turns_of_tiers(tiers: Sequence[Tier], path: Path) -> list[Turn]:
    """The turns of each speaker's finest tier. A tier of no known kind is speech only where no other is."""
    tiers = [tier for tier in tiers if tier.intervals]
    named = {tier.speaker for tier in tiers if tier.kind in ("words", "text")}
    chosen = [t for t in tiers if t.kind == "unknown" and "" not in named and t.speaker not in named]
    for speaker in named:
        words, text = ([t for t in tiers if (t.speaker, t.kind) == (speaker, kind)] for kind in ("words", "text"))
        # Words may have been marked in only a part of the recording.
        chosen += words if words and _size(words) >= 0.8 * _size(text) else text
    # A tier that names no speaker may hold everyone's speech again.
    theirs = [tier for tier in chosen if tier.speaker]
    chosen = theirs if theirs and 0.8 <= _size(chosen) / max(_size(theirs), 1) - 1 <= 1.25 else chosen
    if tiers and not chosen:
        names = ", ".join(tier.name for tier in tiers[:10])
        raise InputError(f"none of its tiers ({names}) holds speech. Name that tier words, or by its speaker.")
    if others := [tier.name for tier in tiers if not any(tier is one for one in chosen)]:
        used = ", ".join(sorted(tier.name for tier in chosen))
        log.info("%s: read the tiers %s, and passed over %s.", path, used, ", ".join(others))
    is_analysed = any(_SHORT_PAUSE.search(word.text) for tier in chosen for word in tier.intervals)
    return [
        Turn([word._replace(text=_as_prose(word.text, is_analysed))], tier.speaker, word.start, word.end)
        for tier in sorted(chosen, key=lambda tier: tier.name)
        for word in tier.intervals
    ]


def _as_prose(text: str, is_analysed: bool) -> str:
    """Braces hold notes. In Jefferson's and GAT's notation, double parentheses do."""
    if is_analysed:
        text = re.sub(r"\(\(([^()]*)\)\)", r" {\1} ", _OF_DELIVERY.sub("", text)).replace("=", " ").replace("_", " ")
    return _BRACES.sub(r"[\1]", text)


def _letters(words: Sequence[Word]) -> int:
    return sum(sum(map(str.isalnum, word.text)) for word in words)


def _size(tiers: Sequence[Tier]) -> int:
    return sum(_letters(tier.intervals) for tier in tiers)
