"""What Whisper writes when it hears no speech: invented lines, and the same words over and over."""

from itertools import count

import numpy as np

from kwsfst.formats.transcripts.prose import Tokens
from kwsfst.runtime.arrays import Array, Seconds

# The share of its confidence that a doubted word keeps.
DOUBT = 0.1
# A loop is up to 40 words, said at least four times in a row, for at least six words more than were needed.
_LONGEST_PERIOD, _LEAST_REPEATS, _LEAST_REPEATED_WORDS = 40, 3, 6
_LONGEST_PAUSE: Seconds = 1.0


def is_invented(no_speech_prob: float, avg_logprob: float) -> bool:
    """Whisper's own test for a silent window, at its default thresholds."""
    return no_speech_prob > 0.6 and avg_logprob < -1.0


def in_loops(tokens: Tokens, recogniser: str) -> Array:
    """Which tokens repeat a loop's first round. Captions may be people's work, so there a pause ends a loop."""
    looping, spoken = np.zeros(len(tokens.text), bool), np.flatnonzero(tokens.is_spoken)
    if recogniser not in ("", "whisper") or len(spoken) <= _LEAST_REPEATED_WORDS:
        return looping
    said = tokens.said.text[tokens.first_said[spoken]]
    texts = np.where(said == "", tokens.text[spoken], said).tolist()
    ids: dict[str, int] = {}
    words = np.fromiter(map(ids.setdefault, map(str.lower, texts), count()), np.int64, len(texts))
    pauses = tokens.start[spoken[1:]] - tokens.end[spoken[:-1]]
    follows = np.append(False, pauses <= (np.inf if recogniser else _LONGEST_PAUSE))
    for period in range(1, min(_LONGEST_PERIOD, len(words) // (_LEAST_REPEATS + 1)) + 1):
        again = (words[period:] == words[:-period]) & follows[period:]
        least = max(_LEAST_REPEATS * period, _LEAST_REPEATED_WORDS)
        if np.count_nonzero(again) < least:
            continue
        edges = np.flatnonzero(np.diff(again, prepend=False, append=False)).reshape(-1, 2) + period
        for first, last in edges[edges[:, 1] - edges[:, 0] >= least].tolist():
            looping[spoken[first] : spoken[last - 1] + 1] = True
    return looping


def doubted(tokens: Tokens, doubts: Array) -> Tokens:
    """`doubts` marks the tokens whose words lose confidence."""
    said, is_doubted = tokens.said, np.repeat(doubts, np.diff(tokens.first_said))
    choices = {
        row: choice._replace(branches=[(DOUBT * weight, words) for weight, words in choice.branches])
        for row, choice in said.choices.items()
        if is_doubted[row]
    }
    is_doubted[list(choices)] = False
    confidence = np.where(is_doubted, DOUBT * said.confidence, said.confidence)
    return tokens._replace(said=said._replace(confidence=confidence, choices={**said.choices, **choices}))
