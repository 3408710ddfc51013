"""Figures 1 and 2 of Seigel et al., "A Confidence-Based Approach for Improving Keyword Hypothesis Scores".

    python -m tools.experiment_seigel [CORPUS] [--plots FOLDER] [--lm pocketsphinx]

Models are fitted on `train` and measured on `dev`, with the paper's features unless a row names more. As in the
paper, one list of 219 terms serves both; then each split has its own list. Miss rates are at one threshold for all
terms, and are averaged over terms, or pooled over occurrences. Changes are relative to the search's own score, with
95% intervals by resampling terms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.confidence.papers.evidence import Claims, Words
from kwsfst.confidence.papers.term_crf.rescorer import (
    GRAPHEME_FEATURES,
    WORD_FEATURES,
    Observations,
    Prior,
    TermCrf,
    TermModel,
)
from kwsfst.confidence.posteriorgram.rescorer import Posteriorgram
from kwsfst.confidence.rescorer import TrainingData, passed_on
from kwsfst.evaluation import Report, align, plot, score
from kwsfst.formats.language_model import POCKETSPHINX
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from tools.experiment_corpus import Curves, Split, arguments, draws, interval, print_table, splits

FALSE_ALARMS_PER_HOUR = (0.1, 1.0, 5.0)
POOLED_AT = 1.0
MISS_RATE = 0.5
# LITM1 needs 100 hypotheses of a term, so the shared list is searched deeper.
SHARED_TERMS, SHARED_CANDIDATES = 219, 150

PAPERS, OWN = "the paper's baseline", "the search's own score"

Recipe = tuple[Sequence[str], dict[str, Any]]
MODELS: dict[str, dict[str, Recipe]] = {
    "word": {
        "MaxEnt": (WORD_FEATURES, {"sequential": False}),
        "CRF": (WORD_FEATURES, {}),
    },
    "grapheme": {
        "CRF without LITM1": (GRAPHEME_FEATURES, {}),
        "CRF": (GRAPHEME_FEATURES, {"literal": True}),
    },
    "hybrid": {},
}


class Side(NamedTuple):
    split: Split
    terms: Sequence[Term]

    def hits(self, system: str, candidates: int | None) -> Hits:
        if system == "word":
            return self.split.index.search(self.terms, exact=True, normalise="none")
        tiers = ["grapheme"] if system == "grapheme" else None
        return self.split.index.search(self.terms, tiers=tiers, candidates=candidates, normalise="none")


def observe(hits: Hits, prior: Prior) -> Observations:
    words = Words.of(hits.snapshot)
    return Observations.of(hits, Claims.of(hits, words), words, prior)


def rescored(system: str, train: Side, dev: Side, candidates: int | None, language_model: Path) -> dict[str, Hits]:
    """The system's hits on `dev` under the paper's baseline, the search's own score, and each model."""
    training, hits = train.hits(system, candidates), dev.hits(system, candidates)
    correct = align(training, train.split.reference).correct
    truth = correct, train.split.transcripts, train.split.speakers
    data = TrainingData(train.split.index.snapshot, training, *truth, language_model=language_model)
    prior = Prior.of(data)
    taught, seen = observe(training, prior), observe(hits, prior)
    lapr, lsaar = seen.product(seen.columns["lapr"]), seen.mean(seen.columns["lsaar"])
    in_words = ~np.isnan(hits.features["exact"]) if system == "hybrid" else np.full(len(hits), system == "word")
    scores = {PAPERS: np.where(in_words, lapr, lsaar), OWN: hits.score}
    for name, (features, options) in MODELS[system].items():
        scores[name] = TermModel.fit(taught, correct, features, **options)[0].scores(seen)
    if system != "word":
        scores["CRF with the search's score"] = TermCrf.train(data)[0](hits).features["crf"]
    if system != "word" and candidates is None:
        posteriorgram, held_out = Posteriorgram.train(data)
        held_out, refined = (passed_on(posteriorgram.name, each) for each in (held_out, posteriorgram(hits)))
        scores["the posteriorgram"] = refined.score
        scores["CRF with the posteriorgram"] = TermCrf.train(replace(data, hits=held_out))[0](refined).features["crf"]
    return {name: hits.replace(score=values, decision=values >= 0.5) for name, values in scores.items()}


def operating_points(report: Report) -> Array:
    """For each sample of terms, the mean and pooled miss rates, and the false alarms at MISS_RATE."""
    trials = report.trials.of_terms(report.trials.spoken)
    terms, term = trials.spoken.sum(), (np.cumsum(trials.spoken) - 1)[trials.term]
    samples, targets = draws(terms), trials.targets[trials.spoken]
    curves = Curves.of(trials.score, trials.correct, term, samples, 1 / targets)
    pooled = 1 - Curves.of(trials.score, trials.correct, term, samples).right / (samples @ targets)[:, None]

    def points(right: Array, wrong: Array, sample: int) -> list[float]:
        miss, alarms = 1 - right / terms, wrong / terms / (trials.duration / 3600)
        misses = *np.interp(FALSE_ALARMS_PER_HOUR, alarms, miss), np.interp(POOLED_AT, alarms, pooled[sample])
        return [*misses, np.interp(-MISS_RATE, -miss, alarms, right=np.nan)]

    return curves.each(points)


def table(title: str, reports: Mapping[str, Mapping[str, Report]]) -> None:
    rows = []
    for system, models in reports.items():
        points = {name: operating_points(report) for name, report in models.items()}
        for name, values in points.items():
            row = [f"{system}, {name}"]
            for column, (own, base) in enumerate(zip(values.T, points[OWN].T, strict=True)):
                cell = f"{own[0]:.1%}" if column <= len(FALSE_ALARMS_PER_HOUR) else f"{own[0]:.2f}"
                change = own / base - 1
                compared = name != OWN and bool(np.isfinite(change).all())
                row.append("not reached" if np.isnan(own[0]) else cell + compared * f", {interval(change, '+.0%')}")
            rows.append(row)
    header = ["System", *(f"Misses at {rate:g} FA/h" for rate in FALSE_ALARMS_PER_HOUR)]
    print_table(title, [*header, f"Pooled misses at {POOLED_AT:g} FA/h", f"FA/h at {MISS_RATE:.0%} misses"], rows)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--lm", type=Path, default=Path(POCKETSPHINX), help="the recogniser's language model")
    parser.add_argument("--plots", type=Path, help="a folder for the DET curves")
    parser.add_argument("--lists", nargs="+", choices=("shared", "own"), default=("shared", "own"))
    options = parser.parse_args()
    with splits(options, ("word", "grapheme")) as (train, dev):
        shared = train.common_words(64) + train.common_pairs(SHARED_TERMS - 64)
        lists = {
            "shared": (f"{SHARED_TERMS} common terms of `train`", shared, shared, SHARED_CANDIDATES),
            "own": ("Each split's own 1,200 terms", train.terms, dev.terms, None),
        }
        for key, (title, taught, asked, candidates) in lists.items():
            if key not in options.lists:
                continue
            sides = Side(train, taught), Side(dev, asked)
            found = {system: rescored(system, *sides, candidates, options.lm) for system in MODELS}
            reports = {
                system: {name: score(hits, dev.reference, dev.folder / "ecf.xml") for name, hits in models.items()}
                for system, models in found.items()
            }
            table(f"{title}; false alarms are per term and hour:", reports)
            if options.plots:
                options.plots.mkdir(parents=True, exist_ok=True)
                for figure, systems in (("word", ["word"]), ("hybrid", ["grapheme", "hybrid"])):
                    curves = {f"{s}, {name}": report for s in systems for name, report in reports[s].items()}
                    plot(curves, options.plots / f"det-{figure}-{key}.png")
    print("\nThe paper's hybrid CRF: 26% fewer misses at equal false alarms, and 36% fewer false alarms at 30% misses.")


if __name__ == "__main__":
    main()
