"""What Whisper writes when it hears no speech: invented lines, and the same words over and over."""

from collections.abc import Sequence

import numpy as np

from kwsfst.formats.transcripts.prose import Token
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.transcript import Choice, Word

# The share of its confidence that a doubted word keeps.
DOUBT = 0.1
# A loop is up to 40 words, said at least four times in a row, for at least six words more than were needed.
_LONGEST_PERIOD, _LEAST_REPEATS, _LEAST_REPEATED_WORDS = 40, 3, 6
_LONGEST_PAUSE: Seconds = 1.0


def is_invented(no_speech_prob: float, avg_logprob: float) -> bool:
    """Whisper's own test for a silent window, at its default thresholds."""
    return no_speech_prob > 0.6 and avg_logprob < -1.0


def in_loops(tokens: Sequence[Token], recogniser: str) -> Array:
    """Which tokens repeat a loop's first round. Captions may be people's work, so there a pause ends a loop."""
    looping = np.zeros(len(tokens), bool)
    spoken = [at for at, token in enumerate(tokens) if token.said]
    if recogniser not in ("", "whisper") or len(spoken) <= _LEAST_REPEATED_WORDS:
        return looping
    ids: dict[str, int] = {}
    said = (tokens[at].said[0] for at in spoken)
    texts = (item.text if isinstance(item, Word) else tokens[at].text for at, item in zip(spoken, said, strict=True))
    words = np.array([ids.setdefault(text.lower(), len(ids)) for text in texts])
    pauses = np.array([tokens[b].start - tokens[a].end for a, b in zip(spoken, spoken[1:], strict=False)])
    follows = np.append(False, pauses <= (np.inf if recogniser else _LONGEST_PAUSE))
    for period in range(1, min(_LONGEST_PERIOD, len(words) // (_LEAST_REPEATS + 1)) + 1):
        again = (words[period:] == words[:-period]) & follows[period:]
        edges = np.flatnonzero(np.diff(again, prepend=False, append=False)).reshape(-1, 2) + period
        least = max(_LEAST_REPEATS * period, _LEAST_REPEATED_WORDS)
        for first, last in edges[edges[:, 1] - edges[:, 0] >= least].tolist():
            looping[spoken[first] : spoken[last - 1] + 1] = True
    return looping


def doubted(token: Token) -> Token:
    said = [
        item._replace(branches=[(DOUBT * weight, words) for weight, words in item.branches])
        if isinstance(item, Choice)
        else item._replace(confidence=DOUBT * item.confidence)
        for item in token.said
    ]
    return token._replace(said=said)
