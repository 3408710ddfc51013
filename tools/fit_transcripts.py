"""Fit the built-in models for transcripts. Only the `train` splits are read.

    python -m tools.fit_transcripts WORK [english] [any-language] [context-free] [without-google] ...

By default it fits the two that ship, in about five minutes. The others are for `tools.benchmark_probability`, and
stay in the folder WORK. So do the indexes, confusions and candidates: empty it when the search has changed.
"""

import argparse
import json
import logging
import pickle
import random
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import kwsfst
from kwsfst.confidence.calibrators.transcripts import exact
from kwsfst.confidence.calibrators.transcripts.evidence import with_evidence
from kwsfst.confidence.calibrators.transcripts.fitting import Examples, fit
from kwsfst.confidence.calibrators.trust import COMMON
from kwsfst.confidence.logistic import fit_logistic
from kwsfst.confidence.model import SHIPPED, Model
from kwsfst.evaluation import Reference, align
from kwsfst.evaluation.transcripts import transcripts_of
from kwsfst.formats.term_list import read_terms
from kwsfst.query.confusion import HEARD, HEARD_BEFORE, SAID
from kwsfst.search.confusion_counts import Aligned
from kwsfst.search.matching import Matching
from kwsfst.training.mishearings import align_mishearings, pooled
from kwsfst.training.terms import pick_terms
from kwsfst.training.train import held_out_candidates, term_folds
from tools.earnings import EARNINGS, RECOGNISERS, WEAK, index_of
from tools.measure import CORPUS

MODELS = ("english", "any-language", "context-free", *(f"without-{name}" for name in RECOGNISERS))
PICKED_TERMS, PICKED_WEIGHT = 1200, 0.5
# People search for everyday words too, which would be said whatever the terms were picked from.
COMMON_TERMS = 30
# A weak recogniser makes far more mistakes, which would drown the others'.
WEAK_SHARE = 0.25
# How often a term is said where it has no candidate, in 3.5 hours. Chosen by cross-validation.
UNSEEN = 0.04
# The model for any language must work without phones, so it sees these recognisers' letters alone.
LETTERS_ONLY = ("google", "rev", WEAK)


class Recogniser(NamedTuple):
    name: str
    transcript: Path
    reference: Path
    weak: bool


def recognisers() -> list[Recogniser]:
    calls, books = EARNINGS / "train", CORPUS / "train"
    listed = [Recogniser(name, calls / f"{name}.ctm.gz", calls / "ref.rttm.gz", name == WEAK) for name in RECOGNISERS]
    return [*listed, Recogniser("pocketsphinx", books / "words.ctm", books / "ref.rttm", True)]


def kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def study(recogniser: Recogniser, work: Path) -> tuple[dict[str, Aligned], list[kwsfst.Term]]:
    """The recogniser's mishearings in each tier, and terms that are picked from its reference."""

    def make() -> tuple[dict[str, Aligned], list[kwsfst.Term]]:
        snapshot = index_of(recogniser.transcript, work).snapshot
        said = transcripts_of(snapshot, recogniser.reference)
        picked = pick_terms(said.values(), snapshot.vocabulary(), PICKED_TERMS, len(recogniser.name))
        return {tier.name: align_mishearings(snapshot, tier, said) for tier in snapshot.tiers}, picked

    return kept(work / f"study-{recogniser.name}.pickle", make)


def mishearings(heard_by: list[Recogniser], work: Path, in_context: bool) -> dict[str, Aligned]:
    """The default form of CDAPP makes no use of the unit that was heard before, so that is left out."""
    used = np.arange(5) != HEARD_BEFORE if in_context else np.isin(np.arange(5), (SAID, HEARD))
    studies, shares = [study(each, work)[0] for each in heard_by], [WEAK_SHARE**each.weak for each in heard_by]
    joined = {tier: pooled([each[tier] for each in studies], shares) for tier in studies[0]}
    return {tier: aligned._replace(events=aligned.events * used) for tier, aligned in joined.items()}


def common_terms(reference: Reference, seed: str) -> list[kwsfst.Term]:
    counts = Counter(reference.words[word] for word in reference.word.tolist())
    common = sorted(word for word, count in counts.items() if COMMON <= count <= 3 * COMMON and word.isalpha())
    shortest = sorted(common, key=len)[: len(common) // 2]
    return [kwsfst.Term(word.lower()) for word in random.Random(seed).sample(shortest, COMMON_TERMS)]


def examples_of(recogniser: Recogniser, work: Path, model: str) -> Examples:
    """The names that users listed, most of them never spoken; and the picked terms."""
    snapshot, in_english = index_of(recogniser.transcript, work).snapshot, model != "any-language"

    def make() -> Examples:
        listed = read_terms(EARNINGS / "train" / "kwlist.xml") if recogniser.name in RECOGNISERS else []
        reference = Reference.read(recogniser.reference)
        listed = [*listed, *common_terms(reference, recogniser.name)]
        terms = [*listed, *study(recogniser, work)[1]]
        aligned = mishearings(recognisers(), work, model != "context-free") if in_english else {}
        tiers = snapshot.tiers if in_english or recogniser.name not in LETTERS_ONLY else snapshot.tiers[1:]
        hits = held_out_candidates(snapshot, terms, Matching(loose=True), tiers, aligned, "extended", None)
        # Of two hits on one occurrence, the closer match is the right one.
        closeness = 100 * np.nan_to_num(hits.features["exact"]) + np.nan_to_num(hits.features[tiers[0].name])
        correct = align(hits.replace(score=closeness), reference).correct
        picked = hits.term >= len(listed)
        return Examples(hits, correct, term_folds(terms)[hits.term], PICKED_WEIGHT**picked, recogniser.weak, picked)

    found = kept(work / f"{model}-{recogniser.name}.pickle", make)
    hits = with_evidence(found.hits, in_english)
    # Where only the spaces differ, as in "JP Morgan" for "jpmorgan", the reference cannot tell what was said.
    respaced = (hits.features["spelling.edits"] == 0) & (hits.features["spelling.extra_words"] != 0)
    untold = respaced & (hits.features["spelling.letters"] >= 7) & ~found.correct
    return found._replace(hits=hits, weight=found.weight * ~untold)


def fit_exact(examples: list[Examples]) -> None:
    """Every term counts alike, however often it is said."""
    inputs, correct, weight = [], [], []
    for each in examples:
        rows = ~np.isnan(each.hits.features["exact"])
        hits = each.hits[rows]
        inputs.append(exact.exact_inputs(hits.posterior, each.weak))
        correct.append(each.correct[rows])
        weight.append(1 / np.sqrt(np.bincount(hits.term)[hits.term]))
    coefficients = fit_logistic(*map(np.concatenate, (inputs, correct, weight)))
    exact.COEFFICIENTS.write_text(json.dumps(coefficients.round(3).tolist()) + "\n")


def make_model(name: str, work: Path) -> None:
    used = [each for each in recognisers() if name != f"without-{each.name}"]
    examples = [examples_of(each, work, "english" if name.startswith("without") else name) for each in used]
    in_english = name != "any-language"
    aligned = mishearings(used, work, name != "context-free") if in_english else {}
    confusions = {tier: each.confusions() for tier, each in aligned.items()}
    model = Model(fit(examples, in_english), ("phone", "grapheme")[1 - in_english :], confusions, unseen=UNSEEN)
    model.save(SHIPPED / f"transcripts-{name}" if name in MODELS[:2] else work / name)
    if name == "english":
        fit_exact(examples)
    right = sum(each.correct.sum() for each in examples)
    print(f"{name}: {sum(len(each.hits) for each in examples):,} candidates, {right:,} right", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("models", nargs="*", help=f"any of: {', '.join(MODELS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"there is no model {min(unknown)}")
    logging.disable(logging.WARNING)
    for name in arguments.models or MODELS[:2]:
        make_model(name, arguments.work)


if __name__ == "__main__":
    main()
