"""Notes of sounds, such as [Music], (laughter) and *sighs*. They are written, but were not said."""

import re
from collections.abc import Sequence

# Stands for each character of a note. Like every control character, it is no part of any word.
BLANK = "\x02"
_BETWEEN_WORDS, _BETWEEN_TURNS = "\0", "\x01"

_NOTE = re.compile(
    r"\[(?!unk\])[^\[\]]{0,300}\]|【[^【】]{0,100}】|<\|[^<>]{0,100}\|>|<(?!unk>)[^\W\d][\w -]{0,40}>"
    r"|(?<![\w*])\*\*?(?!\*)(?=[^*]{0,3}[^\W\d])[^*]{1,80}\*\*?(?![\w*])"
    r"|(?<![A-Za-z0-9])[(（](?P<aside>[^()（）]{0,300})[)）]"
)
_SOUND = re.compile(
    r"\b(laugh|chuckl|giggl|applau|clap|cheer|music|singing|sigh|cough|sob|gasp|groan|scream|shout|whisper|speak"
    r"|inaudible|indistinct|unintelligible|crosstalk|silence|noise|ringing|beep|throat|chatter)(s|e|es|se|ter|p?ing)?\b",
    re.IGNORECASE,
)
_ENDS_A_SENTENCE = tuple(".!?…。！？♪])）:>-" + _BETWEEN_TURNS)
_WORD = re.compile(r"\w+")
_CHARACTER = re.compile(f"[^{_BETWEEN_WORDS}{_BETWEEN_TURNS}]")
_MOST_WORDS_IN_A_SENTENCE, _MOST_WORDS_ALONE = 2, 10


def without_notes(turns: Sequence[Sequence[str]]) -> list[list[str]]:
    """Each turn's texts, with every character of a note blanked. A note may run across texts, and across turns."""
    joined = _BETWEEN_TURNS.join(_BETWEEN_WORDS.join(texts) for texts in turns)
    blanked = _NOTE.sub(lambda found: _CHARACTER.sub(BLANK, found[0]) if _is_note(found) else found[0], joined)
    return [turn.split(_BETWEEN_WORDS) for turn in blanked.split(_BETWEEN_TURNS)]


def _is_note(found: re.Match[str]) -> bool:
    """Parentheses also hold asides that were spoken. Those are longer, and lie inside a sentence."""
    aside = found["aside"]
    if aside is None or aside.isupper() or _SOUND.search(aside):
        return True
    if not any(map(str.isalpha, aside)):
        return False
    before = found.string[max(found.start() - 8, 0) : found.start()].rstrip(" " + _BETWEEN_WORDS)
    alone = not before or before.endswith(_ENDS_A_SENTENCE)
    return len(_WORD.findall(aside)) <= (_MOST_WORDS_ALONE if alone else _MOST_WORDS_IN_A_SENTENCE)
