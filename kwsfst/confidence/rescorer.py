"""What a rescorer is trained on, and what `kwsfst train` asks of one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple, Protocol, Self

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import TimedWord
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits


@dataclass(frozen=True)
class TrainingData:
    """Candidates of the training terms, and the truth about them.

    `transcripts` and `speakers` are keyed by the utterance's row in `snapshot`; times count from the start of
    the utterance. `correct` marks the hits that align with an occurrence of their term.
    """

    snapshot: Snapshot
    hits: Hits
    correct: Array
    transcripts: Mapping[int, Sequence[TimedWord]]
    speakers: Mapping[int, str]
    genders: Mapping[str, str] = field(default_factory=dict)
    language_model: Path | None = None
    features: str | None = None
    seed: int = 0

    @property
    def weight(self) -> Array:
        return hit_weights(self.hits)


def hit_weights(hits: Hits) -> Array:
    """TWV counts every term alike, so the many hits of a frequent one count for less."""
    return 1 / np.sqrt(np.fmax(hits.features.get("count", np.ones(len(hits))), 1))


class Trainable(Protocol):
    """A `Rescorer` that is fitted and stored as plain data, and whose evidence a model fuses with the rest.

    Calling it adds its result as the feature of its own name, and other evidence as "name.detail". It leaves the
    hits' order and scores alone, and gives NaN for a hit that it cannot judge.
    """

    @classmethod
    def train(cls, data: TrainingData) -> tuple[Self, Hits]:
        """The rescorer, and `data.hits` with its features as they would be for speakers it has not heard."""

    @classmethod
    def load(cls, folder: Path) -> Self: ...

    def save(self, folder: Path) -> None: ...

    def __call__(self, hits: Hits) -> Hits: ...


class Registered(NamedTuple):
    """A trained rescorer's class, which is imported only when it is needed.

    `details` are the features "name.detail" that can serve as scores. `tried` says that `kwsfst train` tries it
    without being asked. `refines` says that its result is the hit's score made better, and so takes its place.
    """

    path: str
    details: tuple[str, ...] = ()
    tried: bool = True
    refines: bool = False


_PAPERS = "kwsfst.confidence.papers"
# By the name that `--rescorers`, `--score-by` and a stored model use, and in the order in which they run.
RESCORERS = {
    "posteriorgram": Registered("kwsfst.confidence.posteriorgram.rescorer:Posteriorgram", refines=True),
    "recurrence": Registered("kwsfst.confidence.recurrence:Recurrence"),
    "nbest": Registered(f"{_PAPERS}.nbest:NBestRescorer"),
    "crf": Registered(f"{_PAPERS}.term_crf.rescorer:TermCrf", ("word", "grapheme", "lapr", "lsaar")),
    "maxent": Registered(f"{_PAPERS}.term_crf.rescorer:MaxEnt", tried=False),
    "sausage": Registered(f"{_PAPERS}.sausage_crf.rescorer:SausageCrf", ("posterior",)),
    "acoustic": Registered("kwsfst.confidence.acoustic.rescorer:AcousticRescorer", ("rms", "gbr", "gbrws")),
}


def passed_on(name: str, hits: Hits) -> Hits:
    """Hits that this rescorer has judged, as the next one gets them."""
    if name not in RESCORERS or not RESCORERS[name].refines:
        return hits
    return hits.replace(score=np.where(np.isnan(hits.features[name]), hits.score, hits.features[name]))


def rescorer_class(name: str) -> type[Trainable]:
    if name not in RESCORERS:
        raise InputError(f"there is no rescorer {name!r}. Choose from: {', '.join(RESCORERS)}; or none.")
    return resolve_name(RESCORERS[name].path)
