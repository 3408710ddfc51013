"""What a rescorer is trained on, and what `kwsfst train` asks of one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, Self

from kwsfst.arrays import Array
from kwsfst.lattice.lattice import TimedWord
from kwsfst.search.hits import Hits

if TYPE_CHECKING:
    from kwsfst.index.snapshot import Snapshot


@dataclass(frozen=True)
class TrainingData:
    """Candidates of the training terms, and the truth about them.

    `transcripts` and `speakers` are keyed by the utterance's row in `snapshot`; times count from the start of
    the utterance. `correct` marks the hits that align with an occurrence of their term.
    """

    snapshot: "Snapshot"
    hits: Hits
    correct: Array
    transcripts: Mapping[int, Sequence[TimedWord]]
    speakers: Mapping[int, str]
    genders: Mapping[str, str] = field(default_factory=dict)
    language_model: Path | None = None
    features: str | None = None
    seed: int = 0


class Trainable(Protocol):
    """A rescorer that is fitted, and stored as plain data.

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
