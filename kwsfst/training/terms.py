"""Training terms, picked from the transcripts to resemble what people search for: rare words and short phrases."""

import random
from collections import Counter
from collections.abc import Iterable, Sequence

from kwsfst.confidence.calibrators.trust import COMMON, is_substantial
from kwsfst.lattice.lattice import TimedWord
from kwsfst.lattice.vocabulary import WORD, Vocabulary
from kwsfst.text.folding import fold
from kwsfst.values.term import Term

# Of each kind of term, its share: single words and phrases, known and not, and terms that are never said.
_SHARES = {"unknown": 0.33, "known": 0.3, "phrase": 0.22, "unknown phrase": 0.1, "absent": 0.05}
_LONGEST_PAUSE = 0.5


def pick_terms(transcripts: Iterable[Sequence[TimedWord]], vocabulary: Vocabulary, count: int, seed: int) -> list[Term]:
    said = [[(fold(word), start, end) for word, start, end in words] for words in transcripts]
    counts = Counter(word for words in said for word, _, _ in words)
    tokens = Vocabulary(["<eps>", *counts])
    plain = {word for word, kind in zip(tokens.words, tokens.kinds().tolist(), strict=True) if kind == WORD}
    # Where there are few words, such as digits, all of them are fair terms.
    common = max(COMMON, sum(counts.values()) // 1000) if len(counts) > 200 else sum(counts.values())
    content = {word for word in plain if counts[word] <= common and (is_substantial(word) or len(counts) <= 200)}
    unknown = {word for word in counts if not vocabulary.find(word)}
    phrases = set()
    for words in said:
        for length in (2, 3):
            for i in range(len(words) - length + 1):
                run = words[i : i + length]
                joined = all(
                    b[1] - a[2] <= _LONGEST_PAUSE and b[0] in plain for a, b in zip(run, run[1:], strict=False)
                )
                if joined and run[0][0] in content and run[-1][0] in content:
                    phrases.add(" ".join(word for word, _, _ in run))
    with_unknown = {phrase for phrase in phrases if not unknown.isdisjoint(phrase.split())}
    kinds = {
        "unknown": content & unknown,
        "known": content - unknown,
        "phrase": phrases - with_unknown,
        "unknown phrase": with_unknown,
        "absent": {word for word in vocabulary.folded[1:] if word.isalpha() and word not in counts and len(word) >= 4},
    }
    chooser, texts = random.Random(seed), list[str]()
    for kind, members in kinds.items():
        most = int(count * _SHARES[kind]) if kind != "absent" else int(len(texts) * _SHARES[kind])
        texts += chooser.sample(sorted(members), min(most, len(members)))
    return [Term(text) for text in texts]
