"""The result of a search, as columns of arrays."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.tables import ROWS_SHOWN, data_frame, field_columns, html_table
from kwsfst.values.term import Term
from kwsfst.values.utterance import Utterance

if TYPE_CHECKING:
    from pandas import DataFrame

_COLUMNS = ("term", "utterance", "start", "end", "posterior", "score", "decision", "matched", "probability", "phrase")
_all_columns = attrgetter(*_COLUMNS)


class _HitFields(NamedTuple):
    term: str
    kwid: str
    recording: str
    channel: str
    utterance: str
    start: Seconds
    end: Seconds
    posterior: float
    score: float
    decision: bool
    matched: str
    features: Mapping[str, float]


class Hit(_HitFields):
    """One place where a term may have been said. `start` and `end` are seconds in the recording.

    It is a named tuple of twelve fields. `probability`, `phrase` and `speaker` are attributes beside them, as
    `os.stat_result` has its newer ones, so unpacking, `_fields` and `_asdict` leave them out.
    """

    _probability: float | None = None
    _phrase = ""
    speaker = ""

    def __new__(
        cls,
        term: str,
        kwid: str,
        recording: str,
        channel: str,
        utterance: str,
        start: Seconds,
        end: Seconds,
        posterior: float,
        score: float,
        decision: bool,
        matched: str,
        features: Mapping[str, float],
        *,
        probability: float | None = None,
        phrase: str = "",
        speaker: str = "",
    ) -> Self:
        place = recording, channel, utterance, start, end
        hit = super().__new__(cls, term, kwid, *place, posterior, score, decision, matched, features)
        hit._probability, hit._phrase, hit.speaker = probability, phrase, speaker
        return hit

    @property
    def probability(self) -> float:
        """The chance that the term was said here. A hit that was made without one has its posterior, held to 1."""
        return min(max(self.posterior, 0.0), 1.0) if self._probability is None else self._probability

    @property
    def phrase(self) -> str:
        """Which phrase of a pattern or an FST this is a hit of. For a plain term, that is the term."""
        return self._phrase or self.term

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, probability={self.probability!r})"

    def _replace(self, **changes: Any) -> Self:
        probability, phrase = changes.pop("probability", self._probability), changes.pop("phrase", self._phrase)
        speaker = changes.pop("speaker", self.speaker)
        return type(self)(*super()._replace(**changes), probability=probability, phrase=phrase, speaker=speaker)

    __replace__ = _replace

    def as_dict(self, explain: bool = False) -> dict[str, Any]:
        """The hit as JSON values; with `explain`, also the features behind its score."""
        values = self._asdict() | {"probability": self.probability} | ({"phrase": self._phrase} if self._phrase else {})
        values |= {"speaker": self.speaker} if self.speaker else {}
        features = values.pop("features")
        return values | {"features": features} if explain else values


class Problem(NamedTuple):
    """A term that could not be searched, and why. It is `unknown` if it is sound, but no index word matches."""

    term: Term
    reason: str
    unknown: bool = False


class Note(NamedTuple):
    """A term that was searched, but whose hits a limit on their number or on pauses may have cut; and how."""

    term: Term
    reason: str


class Searched(Protocol):
    """The version of an index that hits came from, as far as their writers need it."""

    @property
    def utterances(self) -> Sequence[Utterance]: ...

    @property
    def fields(self) -> Mapping[str, Mapping[str, str]]: ...

    @property
    def has_turns(self) -> bool:
        """Whether some utterance has more than one speaker."""

    def speakers_at(self, rows: Array, times: Array) -> Array:
        """Who speaks in each utterance, at each of these times in its recording."""

    def unknown_words(self, term: Term) -> int | None:
        """How many of the term's words the recogniser lacks, or None where that cannot be told."""


@dataclass(frozen=True, eq=False, repr=False)
class Hits:
    """A sequence of `Hit`, held as columns.

    `term` and `utterance` are positions in `terms` and `utterances`. `terms` lists all that were searched, with
    or without hits. `utterances` may be a whole archive's: look up only the rows that occur. `features` has one
    column for each piece of evidence, NaN where a hit lacks it. `duration` is the length of the searched
    speech, and `snapshot` the version of the index that was searched. `probability` is the chance that each hit is
    right; where none is given, it is the posterior, held to between 0 and 1. `phrase` says which phrase of a
    pattern or an FST each hit is, and is empty for a plain term's.
    """

    terms: Sequence[Term]
    utterances: Sequence[Utterance]
    term: Array
    utterance: Array
    start: Array
    end: Array
    posterior: Array
    score: Array
    decision: Array
    matched: Array
    features: Mapping[str, Array] = field(default_factory=dict)
    problems: Sequence[Problem] = ()
    duration: Seconds | None = None
    snapshot: Searched | None = None
    probability: Array = None  # type: ignore[assignment]
    phrase: Array = None  # type: ignore[assignment]
    notes: Sequence[Note] = ()

    def __post_init__(self) -> None:
        if self.probability is None:
            vars(self)["probability"] = np.clip(self.posterior, 0.0, 1.0)
        if self.phrase is None:
            vars(self)["phrase"] = np.full(len(self.term), "", object)
        self._check(_COLUMNS)

    def _check(self, names: Iterable[str]) -> None:
        own, shape = vars(self), (len(self.term),)
        for name, column in [*((name, own[name]) for name in names), *self.features.items()]:
            if getattr(column, "shape", None) != shape and np.shape(column) != shape:
                raise ValueError(f"column {name!r} has shape {np.shape(column)}, but there are {len(self.term)} hits")

    def unchecked(self, **fields: Any) -> "Hits":
        """As `replace`, for columns that are sure to fit. A short search would spend much of its time on checks."""
        copy = object.__new__(type(self))
        object.__setattr__(copy, "__dict__", self.__dict__ | fields)
        return copy

    @classmethod
    def from_columns(
        cls,
        terms: Sequence[Term],
        utterances: Sequence[Utterance],
        term: ArrayLike = (),
        utterance: ArrayLike = (),
        start: ArrayLike = (),
        end: ArrayLike = (),
        posterior: ArrayLike = (),
        score: ArrayLike | None = None,
        decision: ArrayLike | None = None,
        matched: ArrayLike | None = None,
        probability: ArrayLike | None = None,
        **fields: Any,
    ) -> "Hits":
        """By default the score is the posterior, the decision is a score of 0.5 or more, and `matched` is empty."""
        posteriors = np.asarray(posterior, np.float64)
        scores = posteriors if score is None else np.asarray(score, np.float64)
        return cls(
            terms,
            utterances,
            np.asarray(term, np.int32),
            np.asarray(utterance, np.int32),
            np.asarray(start, np.float64),
            np.asarray(end, np.float64),
            posteriors,
            scores,
            scores >= 0.5 if decision is None else np.asarray(decision, bool),
            np.full(len(scores), "", object) if matched is None else np.asarray(matched, object),
            probability=posteriors.clip(0.0, 1.0) if probability is None else np.asarray(probability, np.float64),
            **fields,
        )

    def __getstate__(self) -> dict[str, Any]:
        """An index's utterances are mapped files, so only those that have hits are pickled."""
        if self.snapshot is None:
            return vars(self)
        return vars(self) | {"utterances": {row: self.utterances[row] for row in np.unique(self.utterance).tolist()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The hits belong to their version of the index again if it still opens, and otherwise stand alone."""
        vars(self).update(state)
        vars(self).setdefault("probability", np.clip(self.posterior, 0.0, 1.0))
        vars(self).setdefault("phrase", np.full(len(self.term), "", object))
        if self.snapshot is not None:
            vars(self)["utterances"] = self.snapshot.utterances
        elif isinstance(by_row := state["utterances"], dict):
            positions = np.searchsorted(list(by_row), self.utterance).astype(np.int32)
            vars(self).update(utterances=list(by_row.values()), utterance=positions)

    def __len__(self) -> int:
        return len(self.term)

    def __repr__(self) -> str:
        return f"<Hits: {len(self)} for {len(self.terms)} terms>"

    def _repr_html_(self) -> str:
        columns = self[:ROWS_SHOWN]._table()
        shown = ["term", "recording", "title", "date", "start", "end", "probability", "decision", "matched"]
        return html_table({name: columns[name] for name in shown if name in columns}, len(self), "hit")

    def to_pandas(self, explain: bool = False) -> "DataFrame":
        """A row for each hit, with its recording's fields; with `explain`, also the features behind its score."""
        columns = self._table()
        return data_frame(columns | field_columns(self.features, columns) if explain else columns)

    def _table(self) -> dict[str, Array]:
        rows, at = np.unique(self.utterance, return_inverse=True)
        places = [self.utterances[row] for row in rows.tolist()]
        texts = {
            "term": ([term.text for term in self.terms], self.term),
            "kwid": ([term.id for term in self.terms], self.term),
            "recording": ([place.recording for place in places], at),
            "channel": ([place.channel for place in places], at),
            "utterance": ([place.name for place in places], at),
        }
        columns = {name: np.array(values, object)[positions] for name, (values, positions) in texts.items()}
        columns |= {name: getattr(self, name) for name in _COLUMNS if name not in columns}
        fields = self.snapshot.fields if self.snapshot else {}
        held = [fields.get(place.recording, {}) for place in places]
        names = dict.fromkeys(name for each in fields.values() for name in each)
        return columns | field_columns(
            {name: np.array([each.get(name) for each in held], object)[at] for name in names}, columns
        )

    def __iter__(self) -> Iterator[Hit]:
        columns = [column.tolist() for column in _all_columns(self)]
        places = {row: self.utterances[row] for row in set(columns[1])}
        speakers = self.speakers() if self.snapshot is not None and self.snapshot.has_turns else None
        evidence = {name: column.tolist() for name, column in self.features.items()}
        last, text, kwid, new = -1, "", "", tuple.__new__
        for at, values in enumerate(zip(*columns, strict=True)):
            term, row, start, end, posterior, score, decision, matched, probability, phrase = values
            if term != last:
                last, text, kwid = term, self.terms[term].text, self.terms[term].id
            name, recording, channel, _, _, speaker = places[row]
            features = {name: own[at] for name, own in evidence.items() if own[at] == own[at]} if evidence else {}
            fields = text, kwid, recording, channel, name, start, end, posterior, score, decision, matched, features
            hit, speaker = new(Hit, fields), speaker if speakers is None else speakers[at]
            hit._probability = probability
            if phrase or speaker:
                hit._phrase, hit.speaker = phrase, speaker
            yield hit

    @overload
    def __getitem__(self, rows: int) -> Hit: ...
    @overload
    def __getitem__(self, rows: slice | Array | list[int]) -> "Hits": ...
    def __getitem__(self, rows: Any) -> "Hit | Hits":
        """One hit by position, or the hits of a slice, a mask or a list of positions."""
        if isinstance(rows, int | np.integer):
            return next(iter(self[[int(rows)]]))
        columns = {name: getattr(self, name)[rows] for name in _COLUMNS}
        chosen = self.unchecked(**columns, features={name: column[rows] for name, column in self.features.items()})
        chosen._check(["term"])
        return chosen

    def replace(self, **fields: Any) -> "Hits":
        """A copy with other columns."""
        if len(fields.get("term", self.term)) != len(self):
            fields = {"probability": None, "phrase": None, **fields}
            return replace(self, **fields)
        if any(value is None or name not in vars(self) for name, value in fields.items()):
            return replace(self, **fields)
        copy = self.unchecked(**fields)
        copy._check(fields.keys() & _COLUMNS)
        return copy

    def with_features(self, features: Mapping[str, ArrayLike]) -> "Hits":
        """A copy with more evidence."""
        return replace(self, features={**self.features, **{k: np.asarray(v, float) for k, v in features.items()}})

    def ranked(self) -> "Hits":
        """In order of term, and best first within each. Ties keep their order."""
        return self[np.lexsort((-self.score, self.term))]

    def rank(self) -> Array:
        """Each hit's place by score among those of its term, from 0."""
        order = np.lexsort((-self.score, self.term))
        terms = self.term[order]
        rank = np.empty(len(self), np.int64)
        rank[order] = np.arange(len(self)) - np.searchsorted(terms, terms)
        return rank

    def speakers(self) -> Array:
        """Who spoke each hit, or "" where that is not known."""
        if self.snapshot is not None:
            return self.snapshot.speakers_at(self.utterance, (self.start + self.end) / 2)
        rows, inverse = np.unique(self.utterance, return_inverse=True)
        return np.array([self.utterances[row].speaker for row in rows.tolist()], object)[inverse]

    def offsets(self) -> Array:
        """Where each hit's utterance begins in its recording. Lattice times count from there."""
        rows, inverse = np.unique(self.utterance, return_inverse=True)
        return np.array([self.utterances[row].offset for row in rows.tolist()], float)[inverse]

    @classmethod
    def concatenate(cls, parts: Sequence["Hits"]) -> "Hits":
        """The hits of several searches over the same `terms` and `utterances`."""
        columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS}
        features = {
            name: np.concatenate([part.features.get(name, np.full(len(part), np.nan)) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part.features)
        }
        problems = tuple(problem for part in parts for problem in part.problems)
        notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        return replace(parts[0], **columns, features=features, problems=problems, notes=notes)


class Rescorer(Protocol):
    """Any function from hits to hits. It may add evidence as features, change the scores, or leave hits out.

    It is given every candidate, with its probability as its score, and `probability` follows the score that it
    returns. Decisions, filters and limits come after it.
    """

    def __call__(self, hits: Hits, /) -> Hits: ...
