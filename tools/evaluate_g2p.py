"""Word and phone error of the G2P models on held-out words of a lexicon, and what they cost.

python -m tools.evaluate_g2p [../shared/corpus] [--lexicon FILE] [--fold 0]
"""

import argparse
import time
import zlib
from collections.abc import Sequence
from pathlib import Path

from kwsfst.formats.lexicon import read_lexicon
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.query.g2p import G2P

FOLDS = 10


def split(lexicon: Lexicon, fold: int) -> tuple[Lexicon, list[str]]:
    """The lexicon without one tenth of its words, and those words."""
    held_out = {word for word in lexicon.words if zlib.crc32(word.encode()) % FOLDS == fold}
    return Lexicon.from_rows(row for row in lexicon.rows() if row[0] not in held_out), sorted(held_out)


def edit_distance(a: Sequence[str], b: Sequence[str]) -> int:
    row = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        above, row = row, [i]
        for j, y in enumerate(b):
            row.append(min(above[j] + (x != y), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def errors(g2p: G2P, lexicon: Lexicon, words: list[str]) -> tuple[float, float, float]:
    """Word error, phone error against the nearest variant, and the share of words with no variant in the 5-best."""
    wrong = edits = phones = missed = 0
    for word, guesses in zip(words, g2p.pronounce_all(words, 5), strict=True):
        truths = [spoken for spoken, _ in lexicon.entries[word]]
        best = guesses[0][0] if guesses else ()
        distance, length = min((0 if best == truth else edit_distance(best, truth), len(truth)) for truth in truths)
        wrong, edits, phones = wrong + (distance > 0), edits + distance, phones + length
        missed += not any(guess in truths for guess, _ in guesses)
    return wrong / len(words), edits / phones, missed / len(words)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="?", type=Path, default=Path("../shared/corpus"))
    parser.add_argument("--lexicon", type=Path, help="another lexicon than the corpus's")
    parser.add_argument("--fold", type=int, choices=range(FOLDS), default=0, help="settings were chosen on 1 and 2")
    arguments = parser.parse_args()
    lexicon = read_lexicon(arguments.lexicon or arguments.corpus / "lang" / "lexicon.txt")
    training, words = split(lexicon, arguments.fold)
    # Load the kernels before anything is timed.
    G2P.train(Lexicon.from_rows([("a", ["A"], 1.0)]), thorough=True).pronounce("a")

    print(f"Trained on {len(training):,} words, tested on {len(words):,}.\n")
    print("| Model | Word error | Phone error | Not in 5-best | Train | Size | Load | 5-best of 430 words |")
    print("|---|---|---|---|---|---|---|---|")
    for name, options in (("Compact", {"compact": True}), ("Default", {}), ("Thorough", {"thorough": True})):
        started = time.process_time()
        data = G2P.train(training, **options).to_bytes()
        trained = time.process_time()
        g2p = G2P.from_bytes(data)
        loaded = time.process_time()
        g2p.pronounce_all(words[:430], 5)
        done = time.process_time()
        rates = " | ".join(f"{rate:.1%}" for rate in errors(g2p, lexicon, words))
        print(
            f"| {name} | {rates} | {trained - started:.2f} s | {len(data) / 1e6:.1f} MB "
            f"| {1000 * (loaded - trained):.0f} ms | {1000 * (done - loaded):.0f} ms |"
        )


if __name__ == "__main__":
    main()
