"""Table 1 of Weintraub, "LVCSR Log-Likelihood Ratio Scoring for Keyword Spotting", on `dev`.

    python -m tools.experiment_weintraub [CORPUS] [--n 500] [--plot roc.png]

The figure of merit is the detection rate averaged from 0 to 10 false alarms per keyword and hour. Each keyword
has its own thresholds, and counts by its occurrences. Intervals are 95%, by resampling keywords.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kwsfst.confidence.papers.nbest import NBestRescorer
from kwsfst.evaluation import Report, plot, score
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from tools.experiment_corpus import Split, arguments, draws, interval, print_table, splits

AT_RANDOM = "N-best, in a random order"
PAPER = ("69.7%", "", "41.5%", "81.0%", "")


def systems(dev: Split, terms: Sequence[Term], n: int) -> dict[str, Hits]:
    listed = NBestRescorer(n).spot(dev.index.snapshot, terms)
    best = NBestRescorer(1).spot(dev.index.snapshot, terms)
    best = best[np.isfinite(best.features["nbest.best_per_frame"])]
    whole = NBestRescorer(n, whole_lattice=True)(dev.index.search(terms, exact=True, normalise="none"))
    return {
        "1-best, likelihood per frame": best.replace(score=best.features["nbest.best_per_frame"]),
        # The lists hold more occurrences than the best path. This is what that alone is worth.
        AT_RANDOM: listed.replace(score=np.random.default_rng(0).random(len(listed))),
        "N-best, likelihood per frame": listed.replace(score=listed.features["nbest.per_frame"]),
        "N-best likelihood ratio (equation 5)": listed,
        "Whole lattice (equation 4)": whole.replace(score=whole.features["nbest"]),
    }


def figure_of_merit(report: Report) -> Array:
    """For each sample of keywords."""
    trials = report.trials
    weights = draws(trials.spoken.sum()) * trials.targets[trials.spoken]
    return weights @ trials.fom_by_term()[trials.spoken] / weights.sum(axis=1)


def table(title: str, dev: Split, terms: Sequence[Term], n: int, figure: Path | None = None) -> None:
    found = systems(dev, terms, n)
    reports = {name: score(hits, dev.reference, dev.folder / "ecf.xml") for name, hits in found.items()}
    foms, rows = {name: figure_of_merit(report) for name, report in reports.items()}, []
    for (name, fom), paper in zip(foms.items(), PAPER, strict=True):
        trials, baselines = reports[name].trials, list(foms.values())[:3]
        gains = [interval(100 * (fom - base), "+.1f") if len(rows) > n else "" for n, base in enumerate(baselines)]
        rows.append((name, f"{trials.correct.sum() / trials.targets.sum():.1%}", interval(fom), *gains, paper))
    header = ("Algorithm", "Recall", "FOM", "Over 1-best", "Over random", "Over N-best per frame", "Paper's FOM")
    print_table(title, header, rows)
    if figure:
        plot(reports, figure, "roc")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--n", type=int, default=500, help="the length of the lists")
    parser.add_argument("--plot", type=Path, help="where to draw the first table's ROC curves")
    options = parser.parse_args()
    with splits(options) as (train, dev):
        table("The 20 commonest long words of `train`:", dev, train.common_words(20), options.n, options.plot)
        table(f"The {len(dev.known_terms)} known terms of `dev`:", dev, dev.known_terms, options.n)


if __name__ == "__main__":
    main()
