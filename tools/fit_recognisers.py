"""Fit the calibrators of Whisper and CTC decodes, and the weights of listening again. Only names/train is read.

python -m tools.fit_recognisers CLIPS WORK [calibrators] [listening]

CLIPS holds Common Voice's NAME.mp3. WORK keeps the indexes: empty it when decoding has changed.
Fit the calibrators again whenever the transcripts' models are, and then the listening.
"""

import argparse
import json
from collections.abc import Mapping
from itertools import product
from pathlib import Path

import numpy as np

import kwsfst
from kwsfst.confidence.calibrators.decodes import FITTED, LETTERS, PHONES, Case, counted_tiers
from kwsfst.confidence.listening import rescorer as listening
from kwsfst.confidence.logistic import fit_logistic, linear, sigmoid
from kwsfst.evaluation.transcripts import transcripts_of
from kwsfst.index.spellers import spellers_of
from kwsfst.query.confusion import HEARD_BEFORE
from kwsfst.search.confusion_counts import Aligned, align_confusions
from kwsfst.search.matching import Matching
from kwsfst.training.mishearings import align_mishearings, on_top_of
from kwsfst.training.train import held_out_candidates, term_folds
from tools.benchmark_recognisers import BASE, NAMES, Task, places_of

TRAIN = NAMES / "train"
RECOGNISERS = {(False, False): [BASE], (False, True): [BASE, "wav2vec2"], (True, False): ["wav2vec2"]}
# Half of this list's names were said. This makes it a fifth, as in the list that the transcripts' trees are fitted on.
NEVER_SPOKEN_WEIGHT = 4.0
# Short words would outweigh the kind that people search for.
SHORTEST_WORD = 4
NOTHING = Aligned(["<eps>"], np.zeros((0, 5), int), np.zeros(0), np.zeros(0, int), [])


def index_of(task: Task, work: Path, by_ctc: bool, with_letters: bool) -> kwsfst.Index:
    return task.index(work / f"{Case(by_ctc, with_letters, False).name}.idx", RECOGNISERS[by_ctc, with_letters])


def ctc_mishearings(task: Task, work: Path) -> dict[str, Aligned]:
    """The default form of CDAPP makes no use of the unit that was heard before, so that is left out."""
    beside, alone = index_of(task, work, False, True).snapshot, index_of(task, work, True, False).snapshot
    said = transcripts_of(beside, TRAIN / "text")
    longer = {row: [word for word in words if len(word.word) >= SHORTEST_WORD] for row, words in said.items()}
    aligned = {
        "letters": align_confusions(beside, LETTERS, spellers_of(beside), longer),
        "phones": align_mishearings(alone, PHONES, transcripts_of(alone, TRAIN / "text")),
    }
    return {name: each._replace(events=each.events * (np.arange(5) != HEARD_BEFORE)) for name, each in aligned.items()}


def regression(task: Task, name: str, hits: kwsfst.Hits, rows: np.ndarray, inputs: np.ndarray) -> list[float]:
    """Coefficients for these rows, whose first input is their log odds so far. It prints a cross-validation."""
    places, probability = places_of(hits), hits.probability.copy()
    correct, fold = task.label(places, probability)[rows], term_folds(hits.terms)[hits.term[rows]]
    weight = np.where(np.isin(hits.term[rows], [term for term, _ in task.spoken]), 1, NEVER_SPOKEN_WEIGHT)
    unchanged = np.eye(inputs.shape[1] + 1)[0]
    for held in (fold == each for each in np.unique(fold)):
        rest = fit_logistic(inputs[~held], correct[~held], weight[~held], unchanged)
        probability[rows[held]] = sigmoid(linear(inputs[held], rest))
    task.report(f"{name:32}", places, probability)
    return fit_logistic(inputs, correct, weight, unchanged).round(3).tolist()


def fit_case(task: Task, work: Path, case: Case, counted: Mapping[str, Aligned]) -> list[float]:
    snapshot, base = index_of(task, work, case.by_ctc, case.with_letters).snapshot, case.transcript_model
    tiers = [tier for tier in snapshot.tiers if case.in_english or tier != PHONES]
    aligned = {tier: on_top_of(confusions, NOTHING) for tier, confusions in base.confusions.items()}
    aligned |= {tier: counted[name] for tier, name in counted_tiers(case).items()}
    terms = [kwsfst.Term(term) for term in task.terms]
    candidates = held_out_candidates(snapshot, terms, Matching(loose=True), tiers, aligned, "extended", None)
    hits, inputs = case.weigh(candidates, base.weights)
    return regression(task, case.name, hits.replace(probability=sigmoid(inputs[:, 0])), np.arange(len(hits)), inputs)


def fit_calibrators(task: Task, work: Path) -> None:
    counted = ctc_mishearings(task, work)
    cases = [Case(*recognisers, in_english) for recognisers, in_english in product(RECOGNISERS, (True, False))]
    fitted = {
        "coefficients": {case.name: fit_case(task, work, case, counted) for case in cases},
        "confusions": {name: each.confusions().as_json() for name, each in counted.items()},
    }
    FITTED.write_text(json.dumps(fitted, separators=(",", ":")) + "\n")


def fit_listening(task: Task, work: Path) -> None:
    weights, listeners = {}, listening.installed_listeners()
    for with_letters in (False, True):
        hits = index_of(task, work, False, with_letters).search(task.terms)
        task.report(f"{'before listening':32}", places_of(hits), hits.probability)
        hits = listening.with_listening(hits, listeners)
        for deaf in ("whisper", "ctc", None):
            features = {name: column for name, column in hits.features.items() if f"listen.{deaf}" not in name}
            # A term with a digit has no answer from the CTC model, which makes a case too small to fit.
            name, (rows, inputs) = max(listening.cases(hits.replace(features=features)).items(), key=_size)
            weights[name] = regression(task, name, hits, rows, inputs)
    listening.WEIGHTS.write_text(json.dumps(weights) + "\n")


def _size(case: tuple[str, tuple[np.ndarray, np.ndarray]]) -> int:
    return len(case[1][0])


def main() -> None:
    steps = {"calibrators": fit_calibrators, "listening": fit_listening}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("steps", nargs="*", help=f"any of: {', '.join(steps)}")
    arguments = parser.parse_args()
    for step in arguments.steps or steps:
        steps[step](Task.of_names(arguments.clips, TRAIN), arguments.work)


if __name__ == "__main__":
    main()
