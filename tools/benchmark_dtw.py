"""Time the DTW kernel against dtaidistance's and librosa's, on the same pairs of spoken words, on one core.

pip install dtaidistance librosa
python -m tools.benchmark_dtw [CORPUS]
"""

import argparse
import time
from collections.abc import Callable
from itertools import combinations
from pathlib import Path

import librosa
import numpy as np
from dtaidistance import dtw_ndim
from threadpoolctl import threadpool_limits

from kwsfst.audio.dtw import Segments, distances, unit_rows
from kwsfst.audio.filterbank import STEP, log_mel
from kwsfst.audio.media import find_audio, read_audio
from kwsfst.confidence.acoustic.extractors import Cepstra
from kwsfst.evaluation import Reference
from kwsfst.runtime.arrays import Array
from kwsfst.values.utterance import Utterance


def spoken_words(folder: Path, count: int) -> list[Array]:
    """The MFCCs of the first words that last 0.4 s or more."""
    reference, words = Reference.read(folder / "ref.rttm"), list[Array]()
    for name, entry in find_audio(folder / "audio").items():
        frames = unit_rows(Cepstra().of_filterbank(log_mel(read_audio(entry))))
        said = reference.words_in(Utterance(name, name, duration=len(frames) * STEP))
        words += [frames[round(start / STEP) : round(end / STEP)] for _, start, end in said if end - start >= 0.4]
        if len(words) >= count:
            break
    return words[:count]


def by_librosa(words: list[Array]) -> Array:
    """The same recurrence as ours. The cosines come from BLAS, which is librosa's fastest route."""
    found = np.zeros((len(words), len(words)))
    for (i, a), (j, b) in combinations(enumerate(words), 2):
        cost = 1 - a @ b.T
        total = librosa.sequence.dtw(C=cost, weights_mul=np.array([2.0, 1, 1]), backtrack=False)[-1, -1]
        found[i, j] = found[j, i] = (total + cost[0, 0]) / (len(a) + len(b))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", nargs="?", type=Path, default=Path("../shared/corpus"))
    parser.add_argument("--words", type=int, default=150)
    options = parser.parse_args()
    words = spoken_words(options.corpus / "dev", options.words)
    doubles, pairs = [word.astype(np.float64) for word in words], len(words) * (len(words) - 1) // 2
    window = round(0.25 * np.mean([len(word) for word in words]))
    runs: dict[str, Callable[[], Array]] = {
        "kwsfst, no band": lambda: distances(Segments.of(words), band=1.0),
        "kwsfst, band 0.25": lambda: distances(Segments.of(words)),
        "dtaidistance, no band": lambda: dtw_ndim.distance_matrix_fast(doubles, parallel=False),
        f"dtaidistance, window {window}": lambda: dtw_ndim.distance_matrix_fast(doubles, window=window, parallel=False),
        "librosa, no band": lambda: by_librosa(words),
    }
    seconds, results = dict.fromkeys(runs, np.inf), {}
    with threadpool_limits(1):
        # The best of three, so that compiling is not counted.
        for name, run in 3 * list(runs.items()):
            before = time.process_time()
            results[name] = run()
            seconds[name] = min(seconds[name], time.process_time() - before)
    difference = np.abs(results["kwsfst, no band"] - results["librosa, no band"]).max()
    print(f"{pairs:,} pairs of {len(words)} words. The largest difference from librosa is {difference:.1e}.\n")
    print("| | Microseconds a pair | Times kwsfst's with no band |\n|---|---|---|")
    for name, taken in seconds.items():
        print(f"| {name} | {1e6 * taken / pairs:.2f} | {taken / seconds['kwsfst, no band']:.1f} |")
    if difference > 1e-4:
        raise SystemExit("the distances differ from librosa's")


if __name__ == "__main__":
    main()
