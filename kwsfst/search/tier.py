"""Fuzzy search in one sub-word tier: its queries, its seeds and its composition."""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.index.grams import stands_alone
from kwsfst.index.merged import STEP, cell_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier, unit_counts
from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.query.confusion import Channel, Confusions
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.simd import WIDTH
from kwsfst.search import fuzzy_kernels as kernels
from kwsfst.search.fuzzy_kernels import ROW, Lanes, Rules
from kwsfst.search.seeding import Seeder

MOST_UNITS = 64
# Cells by which one word hypothesis may overlap the next, or fall short of it.
GAP = 2
BEAM = 6.0
_WHOLE = 1 << 30


class Query(NamedTuple):
    """`length` is the milliseconds that the term may take. Odds are stored divided by exp(`scale`)."""

    spellings: Pronunciations
    lanes: Lanes
    length: float
    scale: float


class Paths(NamedTuple):
    """Each window's best match (columns of `fuzzy_kernels`), its steps, and the spelling that it matched."""

    fields: Array
    steps: Array
    lane: Array


def windows_of(row: Array, start: Array, end: Array, slack: float) -> Array:
    """Windows for matches that start and end within `slack` milliseconds of these times."""
    columns = row, start - slack, start + slack, end - slack, end + slack, np.full(len(row), -1)
    return np.array(columns).T.astype(np.int64, order="C")


def whole_utterances(rows: Array) -> Array:
    middle = np.full(len(rows), _WHOLE // 2)
    return windows_of(rows, middle, middle, _WHOLE // 2)


def background(snapshot: Snapshot, tier: Tier) -> Array:
    """Each unit's share of all that was heard, smoothed so that a minute of speech gives sensible odds."""

    def shares() -> Array:
        table = snapshot.tier_table(tier)
        counts = np.zeros(len(table.vocabulary))
        for segment, (to_index, _) in zip(table.segments, table.maps, strict=True):
            counts += np.bincount(to_index, unit_counts(segment, tier.kind), len(counts))
        counts[:2] = 0
        rare = stands_alone(table.vocabulary.words, tier.kind)
        return ((counts + np.where(rare, 0.2, 5.0)) / (counts.sum() + 200)).round(9)

    return snapshot.memo(("background", tier), shares)


class TierSearch:
    """Rows are those that hits give: an utterance that this tier lacks has no matches."""

    def __init__(self, snapshot: Snapshot, tier: Tier, confusions: Confusions | None = None) -> None:
        self.snapshot, self.tier, self.table = snapshot, tier, snapshot.tier_table(tier)
        units = self.table.vocabulary.words
        self.channel = Channel(confusions or Confusions.built_in(units), units, background(snapshot, tier))
        self._seeder = Seeder(self.table, self.channel, tier.kind, snapshot.column("key"))
        self._own_rows = None if snapshot.units[0] == tier.unit else snapshot.twins(tier.unit)
        self._has = np.zeros(len(snapshot.utterances) + 1, bool)
        for segment, first in zip(snapshot.segments, snapshot.first_rows.tolist(), strict=False):
            self._has[first : first + segment.info.utterances] = (
                segment.info.unit == tier.unit and tier.kind in segment.info.tiers
            )

    def rules(
        self, max_silence: Seconds = 0.5, beam: float = BEAM, by_posterior: bool = False, least: float = 0.0
    ) -> Rules:
        """Words of less than `least` mass are passed over. Published CDAPP ignores boundaries and the beam."""
        of_words, extended = self.tier.unit == "word", self.channel.confusions.form == "extended"
        return Rules(
            cell_of(self.tier.unit),
            GAP if of_words else 0,
            int(min(max_silence, 2.5) * 1000),
            int(by_posterior),
            int(-math.log(least) / STEP) if least and of_words else 255,
            1.0 if by_posterior or not of_words else 0.5,
            0.2 if of_words and extended else 1.0,
            0.3 if extended else 1.0,
            float(np.exp(-beam)) if extended else 0.0,
        )

    def _lengths(self, units: tuple[str, ...]) -> list[float]:
        letter = 80.0 if self.tier.kind in ("phone", "toneless") else 68.0
        spelled = self.tier.kind in ("grapheme", "morph")
        return [len(unit) * (230.0 if unit >= "\u2e80" else letter) if spelled else letter for unit in units]

    def query(self, spellings: Pronunciations) -> Query:
        """The query of up to WIDTH spellings. Any more are left out."""
        spellings = [(units, weight) for units, weight in spellings if units][:WIDTH]
        if not spellings:
            raise QueryError("it has nothing to match by sound or spelling.")
        depth = max(len(units) for units, _ in spellings)
        if depth > MOST_UNITS:
            raise QueryError(
                f"it has {depth} {self.tier.kind}s, and fuzzy search takes {MOST_UNITS}. Try a part of it."
            )
        padded = [
            [units[m] if m < len(units) else "" for units, _ in spellings] + [""] * (WIDTH - len(spellings))
            for m in range(depth)
        ]
        substitute, peak = self.channel.weights(padded)
        # Odds multiply in 32 bits, so a long term's are scaled to stay within their range.
        scale = peak - min(max(peak, -20.0), 60.0)
        skip, final, entry = (
            np.zeros((depth, WIDTH), np.float32),
            np.zeros((depth, WIDTH), np.float32),
            np.zeros((1, WIDTH), np.float32),
        )
        for lane, (units, weight) in enumerate(spellings):
            last = len(units) - 1
            if scale:
                substitute[:, :, lane] *= np.exp(-scale / len(units))
            final[max(last - 1, 0), lane] = substitute[0, last, lane]
            final[last, lane], entry[0, lane] = 1, weight**0.7
        skip[1:] = substitute[0, :-1]
        same = np.array([[self.channel.ids.get(unit, -1) for unit in row] for row in padded], np.int32)
        lanes = Lanes(substitute.reshape(-1, WIDTH), skip, final, self.channel.insertions, entry, same)
        return Query(spellings, lanes, sum(self._lengths(spellings[0][0])), scale)

    def can_seed(self, query: Query) -> bool:
        """Whether the term is long enough to hold a gram."""
        return any(len(units) > 2 or stands_alone(units, self.tier.kind).any() for units, _ in query.spellings)

    def seeds(self, query: Query, wanted: int) -> tuple[Array, Array]:
        """The rows and middles of the places most worth composing."""
        grams = self._seeder.grams(query.spellings, self._lengths(query.spellings[0][0]))
        row, middle = self._seeder.places(grams, wanted)
        return (row if self._own_rows is None else self.snapshot.primary[row]), middle

    def has(self, rows: Array) -> Array:
        return self._has[rows if self._own_rows is None else self._own_rows[rows]]

    def _own(self, windows: Array) -> Array:
        if self._own_rows is not None:
            windows = windows.copy()
            windows[:, ROW] = self._own_rows[windows[:, ROW]]
        return windows

    def odds(self, query: Query, windows: Array, rules: Rules) -> Array:
        """For each window and spelling, the summed odds of its matches, still scaled."""
        with self.table.reading() as addresses:
            return kernels.total_odds(addresses, self._own(windows), query.lanes, rules)

    def paths(self, query: Query, windows: Array, rules: Rules, lane: Array | None = None) -> Paths:
        """Each window's best match of the spelling `lane`: by default, the one whose matches weigh most."""
        count = len(query.spellings)
        if lane is None:
            lane = self.odds(query, windows, rules).argmax(axis=1) if count > 1 else np.zeros(len(windows), np.int64)
        steps = np.zeros((len(windows), 2 * len(query.lanes.skip) + 8, kernels.STEP_FIELDS), np.int32)
        with self.table.reading() as addresses:
            fields = kernels.best_paths(
                addresses, self._own(windows), lane.clip(0, count - 1), query.lanes, rules, steps
            )
        return Paths(fields, steps, lane)

    def heard(self, rows: Array, labels: Array) -> list[str]:
        """The recogniser's symbols for each row's `labels`, which are its steps' from last to first."""
        rows = rows if self._own_rows is None else self._own_rows[rows]
        segments = self.snapshot.first_rows.searchsorted(rows, "right") - 1
        words = {g: self.snapshot.segments[g].vocabulary().words for g in set(segments.tolist())}
        spelled = labels[:, ::-1]
        flat, ends = spelled[spelled > 0].tolist(), np.cumsum((spelled > 0).sum(axis=1)).tolist()
        bounds = zip(segments.tolist(), [0, *ends], ends, strict=False)
        return [" ".join(map(words[g].__getitem__, flat[begin:end])) for g, begin, end in bounds]
