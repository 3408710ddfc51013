"""Pham et al., "Keyword search using query expansion for graph-based rescoring of hypothesized detections".

    python -m tools.experiment_pham [CORPUS] [--parts paper archive model] [--features wav2vec2] [--work FOLDER]

`paper` is its Table 2 and Figure 4, and an ablation. `archive` measures `search --compare-hits`, and fits its weights.
`model` sets a model that is trained with these features against another. Everything is fitted on `train` and measured
on `dev`. Each part takes several minutes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import kwsfst
from kwsfst.api.index import Index
from kwsfst.confidence.acoustic import archive_samples, match
from kwsfst.confidence.acoustic.phone_model import PhoneModel
from kwsfst.confidence.acoustic.pronunciations import pronounce
from kwsfst.confidence.acoustic.rescorer import AcousticRescorer
from kwsfst.confidence.acoustic.training import CrossFitted, cross_fit
from kwsfst.confidence.acoustic.tuning import METHODS, apply_standardised, fit_standardised, log_odds
from kwsfst.confidence.logistic import logit
from kwsfst.confidence.normalise import kst
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.evaluation import Reference, Trials, align, bootstrap, paired_bootstrap
from kwsfst.formats.data_files import read_spk2gender
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits
from tools.benchmark import Bench
from tools.experiment_corpus import Split, arguments, print_table, splits

PARTS = ("paper", "archive", "model")
SYSTEMS: dict[str, dict[str, Any]] = {"Word": {"exact": True}, "Sub-word": {"tiers": ["phone"]}, "Hybrid": {}}
SCORES = {"GBR": "acoustic.gbr", "RMS": "acoustic.rms", "GBRWS": "acoustic.gbrws", "All evidence": "acoustic"}
EVIDENCE = {
    "The graph": ("gbr", "gbrws", "peer_distance"),
    "RMS": ("rms", "sample_mean", "sample_best", "sample_origin"),
    "The phone network": match.NAMES,
}
_RECURRING = 3


def with_audio(split: Split) -> Split:
    """The same split, with the index that has its phone decode and its audio."""
    heard = replace(split)
    heard.index = Index.open(Bench(split, split, 1.0, []).index(split, "audio"))
    return heard


def candidates(split: Split, system: str) -> Hits:
    return split.index.search(split.terms, normalise="none", **SYSTEMS[system])


def labelled(split: Split, system: str, features: str) -> TrainingData:
    hits, genders = candidates(split, system), read_spk2gender(split.folder / "spk2gender")
    correct = align(hits, split.reference).correct
    return TrainingData(
        split.index.snapshot, hits, correct, split.transcripts, split.speakers, genders, features=features
    )


def trials_of(hits: Hits, score: Array, reference: Reference) -> Trials:
    """After KST, and for the terms that have a candidate, as in the paper."""
    normalised = kst(hits.replace(score=np.where(np.isnan(score), hits.score, score), features={}))
    return align(normalised, reference).trials.of_terms(np.unique(hits.term))


def at_best_threshold(trials: Trials) -> Array:
    return trials.twv_by_term(trials.mtwv()[1])


def level(values: Array) -> str:
    return "{:.3f} ({:.3f} to {:.3f})".format(*bootstrap(values))


def gain(before: Array, after: Array) -> str:
    return "{:+.3f} ({:+.3f} to {:+.3f})".format(*paired_bootstrap(before, after))


def gains_by_length(hits: Hits, index: Index, before: Array, after: Array) -> list[str]:
    words = np.array([len(term.words) for term in hits.terms])
    phones = np.array([sum(map(len, each[0][0])) if each else 0 for each in pronounce(index.snapshot, hits.terms)])
    short = (words == 1) & (phones <= 6)
    return [gain(before[terms], after[terms]) for terms in (short, (words <= 2) & ~short, words > 2)]


def ablation(held_out: Hits, correct: Array, hits: Hits, reference: Reference) -> Iterator[list[str]]:
    """What each kind of evidence adds to a regression on the search's score: alone, and after all the others."""

    def inputs(each: Hits, kinds: Sequence[str]) -> Array:
        names = [name for kind in kinds for name in EVIDENCE[kind] if f"acoustic.{name}" in each.features]
        columns = {name: each.features[f"acoustic.{name}"] for name in names}
        scaled = [np.log(column + 1e-30) if name in METHODS else column for name, column in columns.items()]
        return np.column_stack([log_odds(each.score), *scaled])

    def value(kinds: Sequence[str]) -> Array:
        score = apply_standardised(fit_standardised(inputs(held_out, kinds), correct), inputs(hits, kinds))
        return at_best_threshold(trials_of(hits, score, reference))

    nothing, everything = value([]), value(list(EVIDENCE))
    for kind in EVIDENCE:
        others = [other for other in EVIDENCE if other != kind]
        yield [kind, gain(nothing, value([kind])), gain(value(others), everything)]
    yield ["All three", gain(nothing, everything), ""]


def paper(train: Split, dev: Split, fitted: CrossFitted, features: str) -> None:
    table, lengths, ablations, weights = [], [], [], []
    for system in SYSTEMS:
        data = labelled(train, system, features)
        rescorer, held_out = AcousticRescorer.fit(fitted, data)
        hits = rescorer(candidates(dev, system))
        trials = trials_of(hits, hits.score, dev.reference)
        raw = at_best_threshold(trials)
        new = {name: at_best_threshold(trials_of(hits, hits.features[f], dev.reference)) for name, f in SCORES.items()}
        table.append([system, trials.spoken.sum(), level(raw), *(gain(raw, each) for each in new.values())])
        lengths.append([system, *gains_by_length(hits, dev.index, raw, new["GBRWS"])])
        ablations += [[system, *row] for row in ablation(held_out, data.correct, hits, dev.reference)]
        weights.append([system, rescorer.weights["gbrws"]])
    print_table("MTWV, and the gains in it", ["System", "Terms", "Raw", *SCORES], table)
    print_table("GBRWS's gain by the term's length", ["System", "Short", "Medium", "Long"], lengths)
    print_table("Gains in MTWV", ["System", "Evidence", "Alone", "After the others"], ablations)
    print_table("GBRWS's weights", ["System", "Weights"], weights)


def archive_weights(train: Split, fitted: CrossFitted) -> Array:
    """Each hit is heard by a network that has not heard its speaker."""
    from scipy.optimize import minimize

    hits = candidates(train, "Hybrid")
    inputs, correct = np.zeros((len(hits), len(archive_samples.WEIGHTS))), align(hits, train.reference).correct
    for (network, _), rows in fitted.strangers_to(hits):
        if not isinstance(network, PhoneModel):
            raise SystemExit("--compare-hits listens with a network, so leave out --features.")
        inputs[rows] = np.nan_to_num(archive_samples.regressors(archive_samples.with_likeness(hits, network)))[rows]

    def loss(weights: Array) -> float:
        odds = logit(hits.score) + inputs @ weights
        return float((np.logaddexp(0, odds) - correct * odds).sum())

    return np.asarray(minimize(loss, np.zeros(inputs.shape[1])).x)


def archive(dev: Split) -> None:
    path, rows = dev.work / "dev-transcript.idx", []
    if not path.exists():
        Index.build(path, kwsfst.read_lattices(dev.folder / "words.ctm"), audio=dev.folder / "audio")
    for name, index in {"Lattices": dev.index, "The best path, as a transcript": Index.open(path)}.items():
        trials = [align(index.search(dev.terms, compare_hits=on), dev.reference).trials for on in (False, True)]
        (before, after), often = (each.twv_by_term() for each in trials), trials[0].targets >= _RECURRING
        rows.append([name, level(before), gain(before, after), f"{often.sum()}: {gain(before[often], after[often])}"])
    print_table("ATWV with no training", ["Index", "Without", "Gain", f"Terms said {_RECURRING} times or more"], rows)


def model(train: Split, dev: Split, features: str, against: str) -> None:
    if not (path := train.work / f"{Path(features).name}.model").exists():
        genders = train.folder / "spk2gender"
        kwsfst.train(train.index, train.reference, path, spk2gender=genders, features=features)
    before, after = (
        align(dev.index.search(dev.terms, model=each), dev.reference).trials.twv_by_term() for each in (against, path)
    )
    print_table("ATWV", [against, features, "Gain"], [[level(before), level(after), gain(before, after)]])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:2])
    parser.add_argument("--features", default="network", help="as for kwsfst train")
    parser.add_argument("--against", default="pocketsphinx", help="the other model")
    options = parser.parse_args()
    with splits(options) as plain:
        train, dev = map(with_audio, plain)
        if "model" in options.parts:
            model(train, dev, options.features, options.against)
        if set(options.parts) == {"model"}:
            return
        fitted = cross_fit(labelled(train, "Word", options.features))
        if "paper" in options.parts:
            paper(train, dev, fitted, options.features)
        if "archive" in options.parts:
            print("The weights of --compare-hits, fitted afresh:", archive_weights(train, fitted).round(2))
            archive(dev)


if __name__ == "__main__":
    main()
