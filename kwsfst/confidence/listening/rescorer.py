"""The rescorer that listens again to doubtful hits."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from kwsfst.confidence.listening.listeners import CtcListener, Listener, WhisperListener
from kwsfst.confidence.listening.passages import Passage, passages_of
from kwsfst.confidence.logistic import linear, logit, sigmoid
from kwsfst.errors import InputError, require
from kwsfst.index.snapshot import snapshot_of
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import map_in_threads
from kwsfst.values.hits import Hits

log = logging.getLogger(__name__)

WEIGHTS = Path(__file__).with_name("weights.json")
DOUBTFUL = (0.05, 0.95)
_MOST_A_TERM = 20
# Each listener, by a package that shows that its extra is installed.
_LISTENERS: dict[str, Listener] = {"ctranslate2": WhisperListener(), "onnx": CtcListener()}


def installed_listeners() -> list[Listener]:
    listeners = [listener for package, listener in _LISTENERS.items() if find_spec(package)]
    return listeners or require("ctranslate2", "whisper")


@dataclass(frozen=True)
class ListenAgain:
    """A `Rescorer`. A hit that is not doubtful, or has no audio, stays as it is."""

    jobs: int | None = None

    def __call__(self, hits: Hits) -> Hits:
        hits = with_listening(hits, installed_listeners(), self.jobs)
        change, prior = np.zeros(len(hits)), logit(hits.probability)
        for name, (rows, inputs) in cases(hits).items():
            change[rows] = linear(inputs, _weights()[name]) - prior[rows]
        return hits.replace(score=np.where(change != 0, sigmoid(logit(hits.score) + change), hits.score))


@cache
def _weights() -> dict[str, Array]:
    return {name: np.array(values) for name, values in json.loads(WEIGHTS.read_text()).items()}


def with_listening(hits: Hits, listeners: Sequence[Listener], jobs: int | None = None) -> Hits:
    """The hits with the features "listen.NAME.COLUMN", which are NaN where that listener gave no answer."""
    snapshot = snapshot_of(hits)
    if snapshot is None or not snapshot.audio:
        raise InputError(
            "listening again needs the audio, and the index has none. Add it with: kwsfst index --audio FOLDER -o INDEX"
        )
    passages = list(passages_of(snapshot, hits, _doubtful(hits)))
    languages = {snapshot.origin(passage.row).language for passage in passages}
    for listener in listeners:
        if any(map(listener.knows, languages)):
            listener.recogniser.prepare("")
    answers = {each.name: np.full((len(hits), len(each.columns)), np.nan) for each in listeners}
    failures: list[InputError] = []

    def listen(passage: Passage) -> None:
        language, rows = snapshot.origin(passage.row).language, [question.hit for question in passage.questions]
        try:
            clip = passage.read(snapshot)
        except InputError as error:
            failures.append(error)
        else:
            for listener in (each for each in listeners if each.knows(language) and len(clip.samples)):
                answers[listener.name][rows] = listener(clip, passage.questions, language)
        advance(1)

    with progress("Listening again", len(passages)) as advance:
        map_in_threads(listen, passages, jobs)
    if failures:
        log.warning("%d passages could not be heard again. The first: %s", len(failures), failures[0])
    return hits.with_features(
        {
            f"listen.{listener.name}.{column}": values
            for listener in listeners
            for column, values in zip(listener.columns, answers[listener.name].T, strict=True)
        }
    )


def _doubtful(hits: Hits) -> list[int]:
    """Each term's likeliest hits of middling probability. A pattern's hit has no one spelling to listen for."""
    spelled = np.array([term.fst is None and not term.pattern for term in hits.terms], bool)[hits.term]
    rows = np.flatnonzero(spelled & (DOUBTFUL[0] <= hits.probability) & (hits.probability <= DOUBTFUL[1]))
    return rows[hits[rows].rank() < _MOST_A_TERM].tolist()


def cases(hits: Hits) -> dict[str, tuple[Array, Array]]:
    """The rows that each regression weighs, and their inputs. There is one for each set of listeners that answered.

    Where the search has seen a CTC model's letters already, listening adds less. So those hits have their own too.
    """
    features = hits.features
    missing = np.full(len(hits), np.nan)
    by_whisper, by_ctc = (np.isfinite(features.get(f"listen.{name}.ratio", missing)) for name in ("whisper", "ctc"))
    had_letters = np.isfinite(features.get("decoded-grapheme", missing))
    found = {}
    for names in (("whisper",), ("ctc",), ("whisper", "ctc")):
        for letters in (False, True):
            answered = (by_whisper == ("whisper" in names)) & (by_ctc == ("ctc" in names))
            if len(rows := np.flatnonzero(answered & (had_letters == letters))):
                columns = [column for name in names for column in _INPUTS[name](features)]
                inputs = np.column_stack([logit(hits.probability), *columns])[rows]
                found[" ".join(names) + " after letters" * letters] = rows, inputs
    return found


def _of_whisper(features: Mapping[str, Array]) -> list[Array]:
    ratio, guess = (features[f"listen.whisper.{name}"].clip(-25, 10) / 5 for name in ("ratio", "guess"))
    return [ratio, guess, np.isfinite(features["exact"]), features["listen.whisper.ratio"] == 0]


def _of_ctc(features: Mapping[str, Array]) -> list[Array]:
    ratio, letters = features["listen.ctc.ratio"].clip(-60, 0), features["listen.ctc.letters"]
    return [np.sqrt(-ratio / letters), ratio / 20]


_INPUTS = {"whisper": _of_whisper, "ctc": _of_ctc}
