"""A rare term that is said once in a conversation is often said again, so its hits there support each other."""

from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from kwsfst.confidence.rescorer import TrainingData
from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot, snapshot_of
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits
from kwsfst.values.utterance import Utterance

# The count of a term that says nothing either way.
_TRACE = 0.02
# Each setting's share of the speech is taken from so many utterances, whatever the size of the index.
_SAMPLE = 1024


def setting_of(place: Utterance) -> str:
    """The recording; or where each utterance is its own, the speaker, with whom Kaldi's names begin."""
    if place.recording != place.name:
        return place.recording
    return place.speaker or place.name.replace("_", "-").split("-")[0]


def _shares(snapshot: Snapshot) -> dict[str, float]:
    rows = snapshot.rows(snapshot.units[0])
    rows = rows[np.argsort(snapshot.column("key")[rows])[:_SAMPLE]]
    places = [snapshot.utterances[row] for row in rows.tolist()]
    settings, setting = np.unique(list(map(setting_of, places)), return_inverse=True)
    seconds = np.bincount(setting, [place.duration + 1e-3 for place in places])
    return dict(zip(settings.tolist(), (seconds / seconds.sum()).tolist(), strict=True))


def _others(group: Array, score: Array) -> Array:
    group = np.unique(group, return_inverse=True)[1]
    return np.maximum(np.bincount(group, score)[group] - score, 0)


class Recurrence:
    """The result is over a half if the hit's setting has more than its share of the term's other hits.

    It is a half where all the speech has one setting.
    """

    name: ClassVar[str] = "recurrence"

    @classmethod
    def train(cls, data: TrainingData) -> tuple[Self, Hits]:
        """It has no weights: the fusion learns what it is worth."""
        return cls(), cls()(data.hits)

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls()

    def save(self, folder: Path) -> None:
        pass

    def __call__(self, hits: Hits) -> Hits:
        if (snapshot := snapshot_of(hits)) is None:
            raise InputError("this rescorer needs hits that come from searching an index.")
        shares = snapshot.memo("settings' shares", lambda: _shares(snapshot))
        rows, row = np.unique(hits.utterance, return_inverse=True)
        settings, setting = np.unique([setting_of(snapshot.utterances[i]) for i in rows.tolist()], return_inverse=True)
        share = np.array([shares.get(name, 0.0) for name in settings.tolist()])[setting][row]
        score, term = hits.score.clip(0, 1), hits.term.astype(np.int64)
        near, expected = _others(term << 32 | setting[row], score) + _TRACE, share * _others(term, score) + _TRACE
        return hits.with_features({self.name: near / (near + expected)})
