"""The ways in which a recogniser may have written the typed words: with hyphens, or in digits."""

import re
from collections.abc import Callable, Iterator, Sequence

from kwsfst.errors import MissingExtraError
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.text.folding import fold

# A cheap first test, which keeps Pynini out of most searches.
_NUMBER = re.compile(
    r"\b(?:zero|one|two|three|first|second|(?:four|five|six|seven|eight|nine|ten|eleven|twel|twent|thir|fif|fort|nin)"
    r"(?:ve|d|f)?(?:t?een|t?y|t?ie)?(?:t?h|s)?|hundred\w*|thousand\w*|[mb]illion\w*)\b"
)
_LONGEST = 12


def may_be_written(words: Sequence[str], vocabulary: Vocabulary) -> bool:
    """False if the folded `words` can surely be written in no other way."""
    hyphened = not vocabulary.before_hyphens.isdisjoint(words[:-1])
    return hyphened or vocabulary.has_digits and bool(_NUMBER.search(" ".join(words)))


def written_forms(
    words: Sequence[str], vocabulary: Vocabulary, known: Callable[[str], object], most: int
) -> list[tuple[str, ...]]:
    """Up to `most` strings of known words that read as `words` do, the shortest first."""
    ways: list[list[tuple[str, ...]]] = [[()]]
    for end in range(1, len(words) + 1):
        found = [
            (*head, last)
            for start in range(max(end - _LONGEST, 0), end)
            if ways[start]
            for last in _as_one_word(words[start:end], vocabulary, known)
            if known(last)
            for head in ways[start]
        ]
        ways.append(sorted(found, key=len)[:most])
    return ways[-1]


def _as_one_word(words: Sequence[str], vocabulary: Vocabulary, known: Callable[[str], object]) -> Iterator[str]:
    yield (joined := "-".join(words))
    if len(words) == 1 and vocabulary.before_hyphens and not known(joined):
        yield from (f"{joined[:at]}-{joined[at:]}" for at in range(1, len(joined)))
    if vocabulary.has_digits and _NUMBER.search(spoken := fold(joined).replace("-", " ")):
        from kwsfst.query.grammar import built_in

        try:
            grammar = built_in("english_numbers", inverse=True)
        except MissingExtraError:
            return
        yield from (written for written, _ in grammar.rewrite(spoken + " "))
