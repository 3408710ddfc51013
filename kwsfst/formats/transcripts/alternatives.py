"""Choices from the alternatives that speech services list."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import pairwise

from kwsfst.text.words import indexed_words
from kwsfst.values.transcript import Choice, Word

# Longer hypotheses than this, in words, take too long to align.
_LONGEST = 2000
_MOST_RIVALS = 10
# What the rivals share, where the best words claim to be certain.
_LEAST_DOUBT = 0.01


def one_of(words: Sequence[Word]) -> Word | Choice:
    """Words for one stretch of time. Their confidences are scaled down if they sum to more than one."""
    if len(words) == 1 or not words[0].start <= words[0].end:
        return words[0]
    total = max(sum(word.confidence for word in words), 1)
    return Choice.around([(word.confidence / total, [word._replace(confidence=1.0)]) for word in words])


def with_rivals(best: Sequence[Word], rivals: Sequence[tuple[float, str]]) -> list[Word | Choice]:
    """The best hypothesis, with a choice wherever another, given by its weight and text, has other words.

    Services' scores for whole hypotheses do not sum to one. So the best words keep their confidence, and their rivals
    share the rest of it.
    """
    texts = [(weight, text.split()) for weight, text in rivals[:_MOST_RIVALS] if len(text) < 10 * _LONGEST]
    if not texts or len(best) > _LONGEST or not all(word.start <= word.end for word in best):
        return list(best)
    maps = [_aligned([word.text for word in best], words) for _, words in texts]
    agreed = [at for at in range(-1, len(best) + 1) if all(at in found for found in maps)]
    items: list[Word | Choice] = []
    for before, after in pairwise(agreed):
        others = [(w, words[found[before] + 1 : found[after]]) for (w, words), found in zip(texts, maps, strict=True)]
        items += [*_choice(best[before + 1 : after], others), *best[after : after + 1]]
    return items


def _bare(texts: Sequence[str]) -> list[str]:
    return [" ".join(indexed_words(text)).lower() for text in texts]


def _aligned(ours: Sequence[str], theirs: Sequence[str]) -> dict[int, int]:
    """Where each of our words is among theirs, if it is. The places just before and after both match too."""
    blocks = SequenceMatcher(None, _bare(ours), _bare(theirs)).get_matching_blocks()
    return {-1: -1, len(ours): len(theirs)} | {a + i: b + i for a, b, size in blocks for i in range(size)}


def _choice(best: Sequence[Word], others: Sequence[tuple[float, list[str]]]) -> Sequence[Word | Choice]:
    weights: dict[str, float] = {}
    own = _bare([word.text for word in best])
    for weight, words in others:
        if words and _bare(words) != own:
            weights[" ".join(words)] = weights.get(" ".join(words), 0) + max(weight, _LEAST_DOUBT)
    if not best or not weights:
        return best
    start, end = best[0].start, max(word.end for word in best)
    sure = min(max(min(word.confidence for word in best), _LEAST_DOUBT), 1 - _LEAST_DOUBT)
    share = (1 - sure) / sum(weights.values())
    # No rival may pass the words that the service chose.
    rivals = [(min(weight * share, 0.99 * sure), [Word(text, start, end)]) for text, weight in weights.items()]
    return [Choice(start, end, [(sure, [word._replace(confidence=1.0) for word in best]), *rivals])]
