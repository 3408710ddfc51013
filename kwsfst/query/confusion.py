"""CDAPP: how a recogniser hears each unit in context.

After Zheng, Li, Song and Xu, "A two-step keyword spotting method based on context-dependent a posteriori
probability". With k the term's units and o those heard, the published forms multiply, for substitutions alone,

    ci    P(k[m] | o[m])
    lcd   P(k[m] | o[m-1], o[m])
    lcd2  P(k[m] | o[m-1], o[m], k[m-1])

and give a floor to what was never counted. Most of LCD2's contexts are too rare to count, so lcd2-tied ties them in two
classes, by whether o[m-1] is k[m-1], and backs off to CI.

The extended form adds insertions and deletions, divides by P(k[m]) so that long and short terms compare, and backs
off: the context-free odds are smoothed towards a prior, and the term's unit on each side then scales them by its
shrunken ratio of observed to expected counts. It leaves out o[m-1], which adds nothing once those are
known.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from kwsfst.errors import InputError
from kwsfst.lattice.vocabulary import EPSILON
from kwsfst.query.similarity import Similarity
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold

FORMS = ("extended", "ci", "lcd", "lcd2", "lcd2-tied")
# These forms read the unit that was heard before.
IN_CONTEXT = FORMS[2:]
# The columns of an event. Unit 0 is nothing: an insertion, a deletion, or a context that is not known.
BEFORE, SAID, AFTER, HEARD_BEFORE, HEARD = range(5)
FLOOR = 1e-4
# Contexts need tables of the inventory's size cubed.
MOST_UNITS_IN_CONTEXT = 256
# The built-in chances that a unit is heard as itself, or not at all, and that a unit is inserted.
_RIGHT, _DELETED, _INSERTED = 0.62, 0.07, 0.05
# The prior's worth, in counts, and a context's.
_PRIOR_COUNT, _CONTEXT_COUNT = 12.0, 6.0
# What CI is worth in each tied class, in counts.
_TIED_COUNT = 100.0
# Neighbouring errors are not independent, so the odds are flattened.
SHARPNESS = 0.7


@dataclass(frozen=True, eq=False)
class Confusions:
    """Counted events of aligned units. With none, the built-in prior stands alone."""

    units: tuple[str, ...]
    events: Array
    counts: Array
    form: str = "extended"
    floor: float = FLOOR

    def __post_init__(self) -> None:
        if self.form not in FORMS:
            raise InputError(f"there is no confusion model {self.form!r}. Choose from: {', '.join(FORMS)}.")
        sound = self.events.shape == (len(self.counts), 5) and ((self.counts > 0) & (self.counts < np.inf)).all()
        if not (sound and ((self.events >= 0) & (self.events < len(self.units))).all() and 0 < self.floor < 1):
            raise InputError("these confusion counts are damaged.")
        if self.form in IN_CONTEXT and len(self.units) > MOST_UNITS_IN_CONTEXT:
            raise InputError(f"{self.form} takes at most {MOST_UNITS_IN_CONTEXT} units, not {len(self.units)}.")

    @classmethod
    def count(cls, units: Sequence[str], events: Array, weights: Array | float = 1.0) -> "Confusions":
        """From rows of (before, said, after, heard before, heard), which are positions in `units`."""
        distinct, which = np.unique(np.reshape(events, (-1, 5)).astype(np.int32), axis=0, return_inverse=True)
        return cls(tuple(units), distinct, np.bincount(which.ravel(), np.broadcast_to(weights, len(which))) * 1.0)

    @classmethod
    def built_in(cls, units: Sequence[str] = ()) -> "Confusions":
        """Confusions for a recogniser that nothing is known of. ARPAbet phones have counted ones."""
        names = [fold(unit).rstrip("012") for unit in units[2:]]
        english = _english()
        known = {fold(unit) for unit in english.units}
        if sum(len(name) == 2 and name in known for name in names) >= 8 and np.mean([n in known for n in names]) > 0.8:
            return english
        return cls((EPSILON,), np.empty((0, 5), np.int32), np.empty(0))

    def in_form(self, form: str, floor: float | None = None) -> "Confusions":
        return replace(self, form=form, floor=floor or self.floor)

    def table(self, *columns: int, substitutions: bool = False) -> Array:
        """The counts by some columns of the events."""
        rows = (self.events[:, [SAID, HEARD]] > 0).all(axis=1) if substitutions else slice(None)
        shape = (len(self.units),) * len(columns)
        cells = np.ravel_multi_index(tuple(self.events[rows][:, columns].T), shape)
        return np.bincount(cells, self.counts[rows], int(np.prod(shape))).reshape(shape).astype(np.float32)

    def log_prior(self, spelling: Sequence[str]) -> float:
        """How likely these units are before anything is heard: in pairs for LCD2, which conditions on the last."""
        position = {fold(unit): label for label, unit in enumerate(self.units)}
        said = np.array([position.get(fold(unit)) or position.get(fold(unit).rstrip("012"), 0) for unit in spelling])
        alone, after = self._priors
        each = np.append(alone[said[:1]], after[said[1:], said[:-1]]) if self.form == "lcd2" else alone[said]
        return float(np.log(np.maximum(each, 10 * self.floor)).sum())

    @cached_property
    def _priors(self) -> tuple[Array, Array]:
        """P(said), and P(said | before) if the form needs it."""
        columns = (SAID, BEFORE) if self.form == "lcd2" else (SAID,)
        return _given(self.table(SAID, substitutions=True)), _given(self.table(*columns, substitutions=True))

    def as_json(self) -> dict[str, object]:
        events, counts = self.events.ravel().tolist(), self.counts.round(3).tolist()
        return {"units": self.units, "form": self.form, "floor": self.floor, "events": events, "counts": counts}

    @classmethod
    def from_json(cls, data: dict) -> "Confusions":
        events = np.array(data["events"], np.int32).reshape(-1, 5)
        return cls(tuple(data["units"]), events, np.array(data["counts"], float), data["form"], data["floor"])


@cache
def _english() -> Confusions:
    return Confusions.from_json(json.loads(Path(__file__).with_name("arpabet.json").read_text()))


class Channel:
    """Confusions set against the units of one tier, whose shares of all that was heard are `background`.

    Weights come in tables with a row for each heard unit, or where `contextual` for each pair of them: row
    `before * len(units) + unit`. Unit 0 stands for a deletion, and unit 1 for an unknown-word token.
    """

    def __init__(self, confusions: Confusions, units: Sequence[str], background: Array) -> None:
        self.confusions, self.units, self.background = confusions, units, background
        self.ids = {unit: label for label, unit in enumerate(units)}
        self._by_fold = {fold(unit): label for label, unit in enumerate(confusions.units)}
        self._counted = np.array([self._position(unit) for unit in units], np.intp)
        self._known = (self._counted > 0) | (np.arange(len(units)) == 0)
        self._small = len(confusions.counts) > 0 and max(len(units), len(confusions.units)) <= MOST_UNITS_IN_CONTEXT
        self.contextual = self._small and confusions.form in IN_CONTEXT
        self.rows = len(units) ** (1 + self.contextual)
        self._sharpened: dict[str, tuple[int, Array]] = {}
        self._heard: dict[str, Array] = {}

    def _position(self, unit: str) -> int:
        """Among the counted units, or 0."""
        return self._by_fold.get(fold(unit)) or self._by_fold.get(fold(unit).rstrip("012"), 0)

    @cached_property
    def _similarity(self) -> Similarity:
        return Similarity(self.units)

    def _seen(self, said: int) -> Array:
        """How often a counted unit was heard as each of the tier's. Those that share a counted unit share its count."""
        rows = self.confusions.events[:, SAID] == said
        counts = np.bincount(
            self.confusions.events[rows, HEARD], self.confusions.counts[rows], len(self.confusions.units)
        )
        weight = self._known * (self.background + 1e-12)
        return counts[self._counted] * weight / np.bincount(self._counted, weight)[self._counted]

    def heard(self, unit: str) -> Array:
        """The probability that a said unit is heard as each of the tier's."""
        if unit not in self._heard:
            own = self.ids.get(unit)
            prior = self.background * self._similarity.to(unit)
            prior[[0, 1, own or 0]] = 0
            prior *= (1 - _RIGHT - _DELETED) / max(prior.sum(), 0.5)
            prior[[own or 0, 0]] = _RIGHT, _DELETED
            counts = self._seen(said) if (said := self._position(unit)) else np.zeros(len(prior))
            self._heard[unit] = (counts + _PRIOR_COUNT * prior) / (counts.sum() + _PRIOR_COUNT)
        return self._heard[unit]

    def _odds(self, probability: Array) -> Array:
        odds = probability / self.background
        odds[..., 0], odds[..., 1] = probability[..., 0], 0
        return odds

    @cached_property
    def insertions(self) -> Array:
        """The weight of hearing each unit where none was said."""
        if self.confusions.form != "extended":
            return np.zeros(len(self.units), np.float32)
        said = self.confusions.counts.sum() + 200
        odds = self._odds((self._seen(0) + 200 * _INSERTED * self.background) / said)
        odds[0] = 0
        return (odds**SHARPNESS).astype(np.float32)

    def _in_tier(self, table: Array, axes: Sequence[int], unknown: float) -> Array:
        """A table over the counted units, with these axes over the tier's."""
        for axis in axes:
            table = table.take(self._counted, axis)
            np.moveaxis(table, axis, 0)[~self._known] = unknown
        return table

    def _ratio(self, neighbour: int) -> Array:
        """By (neighbour, said, heard): the observed count over that expected if the neighbour told nothing."""
        counts = self.confusions.table(neighbour, SAID, HEARD)
        pair = counts.sum(axis=0, keepdims=True)
        expected = counts.sum(axis=2, keepdims=True) * pair / (pair.sum(axis=2, keepdims=True) + 1e-9)
        ratio = ((counts + _CONTEXT_COUNT) / (expected + _CONTEXT_COUNT)) ** SHARPNESS
        ratio[:, 0] = 1
        return self._in_tier(ratio, [2], 1.0)

    @cached_property
    def _contexts(self) -> tuple[Array, Array]:
        return self._ratio(BEFORE), self._ratio(AFTER)

    def _said(self, unit: str) -> tuple[int, Array]:
        """A said unit's place among the counted ones, and its flattened odds. The empty unit has none."""
        if unit not in self._sharpened:
            odds = self._odds(self.heard(unit)) ** SHARPNESS * bool(unit)
            self._sharpened[unit] = self._position(unit), odds.astype(np.float32)
        return self._sharpened[unit]

    def _in_context(self, names: Sequence[str], units: Array, start: Array) -> tuple[Array, Array, Array]:
        """The places among the counted units of those before the said ones, of these, and of those after them."""
        said = np.array([self._said(name)[0] for name in names])[units]
        before, after = np.append(0, said), np.append(said, 0)
        before[start] = after[start] = 0
        return before[:-1], said, after[1:]

    def odds(self, names: Sequence[str], units: Array, start: Array) -> Array:
        """The extended form's `weights`, whatever the form."""
        odds = np.array([self._said(name)[1] for name in names])[units]
        if self._small:
            before, said, after = self._in_context(names, units, start)
            odds *= self._contexts[0][before, said] * self._contexts[1][after, said]
        return odds

    def weights(self, names: Sequence[str], units: Array, start: Array) -> Array:
        """By said unit and row. The `units` are positions in `names`, and a new spelling begins at each `start`."""
        odds = self.odds(names, units, start)
        if self.confusions.form == "extended":
            return odds
        before, said, _ = self._in_context(names, units, start)
        return self._published(before, said, np.isin(np.arange(len(said)), start)) * odds.any(axis=1, keepdims=True)

    def weights_alone(self, names: Sequence[str]) -> Array:
        """The same for units that have no neighbours."""
        return self.weights(names, np.arange(len(names)), np.arange(len(names)))

    @cached_property
    def _posteriors(self) -> Array:
        """P(said | heard before, heard), or P(said | heard). Where the context is not known, the latter stands in."""
        free = _given(self.confusions.table(SAID, HEARD, substitutions=True))
        if not self.contextual:
            return self._in_tier(free, [1], 0.0)
        table = _given(self.confusions.table(SAID, HEARD_BEFORE, HEARD, substitutions=True))
        table[:, 0] = free
        return self._in_tier(table, [1, 2], 0.0)

    def _published(self, before: Array, said: Array, is_first: Array) -> Array:
        tied = self.confusions.form == "lcd2-tied" and self.contextual
        table = self._tied(before, said) if tied else self._posteriors[said]
        if self.confusions.form == "lcd2" and self.contextual:
            # The first unit has none before it, and keeps LCD's weight.
            for m in np.flatnonzero((said > 0) & ~is_first):
                table[m] = self._after(before[m], said[m])
        table = np.maximum(table, np.float32(self.confusions.floor))
        table[..., :2] = 0
        return table.reshape(*said.shape, -1)

    @cached_property
    def _tied_posteriors(self) -> Array:
        """P(said | heard): where the unit before was misheard, where it was heard right, and where it is not known."""
        events, counts = self.confusions.events, self.confusions.counts
        free = _given(self.confusions.table(SAID, HEARD, substitutions=True))
        known = (events[:, [BEFORE, SAID, HEARD_BEFORE, HEARD]] > 0).all(axis=1)
        right = events[known, BEFORE] == events[known, HEARD_BEFORE]
        table = np.stack([_TIED_COUNT * free] * 3, axis=1)
        np.add.at(table, (events[known, SAID], right.astype(int), events[known, HEARD]), counts[known])
        return self._in_tier(_given(table), [2], 0.0)

    def _tied(self, before: Array, said: Array) -> Array:
        """By position, heard before and heard."""
        known = (before[:, None] > 0) & (self._counted > 0)
        return self._tied_posteriors[said[:, None], np.where(known, before[:, None] == self._counted, 2)]

    def _after(self, before: int, said: int) -> Array:
        """P(said | heard before, heard, before)."""
        events, counts, size = self.confusions.events, self.confusions.counts, len(self.confusions.units)
        rows = slice(*np.searchsorted(events[:, BEFORE], [before, before + 1]))
        events, counts = events[rows], counts[rows] * (events[rows, SAID] > 0) * (before > 0)
        cells = events[:, HEARD_BEFORE] * size + events[:, HEARD]
        joint, total = (
            np.bincount(cells, weight, size * size) for weight in (counts * (events[:, SAID] == said), counts)
        )
        return self._in_tier((joint / np.maximum(total, 1e-9)).reshape(size, size), [0, 1], 0.0)


def _given(counts: Array) -> Array:
    return counts / np.maximum(counts.sum(axis=0), 1e-9)
