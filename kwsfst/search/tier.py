"""Fuzzy search in one sub-word tier: its queries, its seeds and its composition."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.index.grams import stands_alone
from kwsfst.index.merged import STEP, cell_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.query.confusion import Channel, Confusions
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.search.forward import Room, total_odds
from kwsfst.search.lanes import Queries, Spellings
from kwsfst.search.seeding import Seeder
from kwsfst.search.viterbi import PATH, PATH_STEP, TRACED, WHOLE_WORD, Paths, find_paths
from kwsfst.search.voting import MOST_UNITS
from kwsfst.search.windows import MOST_GAP, Rules, Windows

SOUNDED = ("phone", "toneless")
BEAM = 6.0
# The odds of a window that has none.
NO_MATCH = 1e-4
# In the words that a match was heard as, this comes before each that stands for a wildcard.
WILDCARD_MARK = "\0"


def background(snapshot: Snapshot, tier: Tier) -> Array:
    """Each unit's share of all that was heard, smoothed so that a minute of speech gives sensible odds."""

    def shares() -> Array:
        table = snapshot.tier_table(tier)
        counts = np.zeros(len(table.vocabulary))
        for segment, (to_index, _) in zip(table.segments, table.maps, strict=True):
            counts += np.bincount(to_index, segment.unit_counts(tier.kind), len(counts))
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
        self._own_rows = None if snapshot.units[0] == tier.unit else snapshot.twins(tier.unit)
        self.is_of_transcripts = all(segment.info.origin.kind == "transcript" for segment in self.table.segments)
        self._seeder = Seeder(self.table, self.channel, tier.kind, snapshot.column("key"), self.is_of_transcripts)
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
            cell=cell_of(self.tier.unit),
            gap=MOST_GAP if of_words else 0,
            longest_pause=int(min(max_silence, 2.5) * 1000),
            by_posterior=int(by_posterior),
            costliest=int(-math.log(least) / STEP) if least and of_words else 255,
            power=1.0 if by_posterior or not of_words else 0.5,
            inside=0.2 if of_words and extended else 1.0,
            pause=0.3 if extended else 1.0,
            beam=math.exp(-beam) if extended else 0.0,
        )

    def checked(self, spellings: Pronunciations) -> Pronunciations:
        """A term's spellings, without any that are empty."""
        spellings = [(units, weight) for units, weight in spellings if units]
        if not spellings:
            raise QueryError("it has nothing to match by sound or spelling.")
        if (depth := max(len(units) for units, _ in spellings)) > MOST_UNITS:
            raise QueryError(
                f"it has {depth} {self.tier.kind}s, and fuzzy search takes {MOST_UNITS}. Try a part of it."
            )
        return spellings

    def can_seed(self, spellings: Pronunciations) -> bool:
        """Whether the term is long enough to hold a gram."""
        return any(
            any(map(all, zip(units, units[1:], units[2:], strict=False))) or stands_alone(units, self.tier.kind).any()
            for units, _ in spellings
        )

    def queries(self, terms: Sequence[Pronunciations]) -> Queries:
        """Of terms whose spellings are `checked`."""
        return Queries.of(Spellings.of(terms, self.tier.kind in SOUNDED), self.channel)

    def seeds(self, queries: Queries, fewest: int, usual: int = 0) -> Array:
        """The places most worth composing, as PLACE records. The counts are those of a `Bar`."""
        places = self._seeder.places(queries.spellings, fewest, usual)
        if self._own_rows is not None:
            places["row"] = self.snapshot.primary[places["row"]]
        return places

    def has(self, rows: Array) -> Array:
        return self._has[rows if self._own_rows is None else self._own_rows[rows]]

    def own(self, windows: Windows) -> Windows:
        """The same windows, by the rows of this tier's own lattices."""
        return windows if self._own_rows is None else windows._replace(row=self._own_rows[windows.row])

    def log_odds(self, queries: Queries, windows: Windows, rules: Rules) -> Array:
        """For each window, those of all its matches together."""
        with self.table.reading() as addresses:
            odds = total_odds(addresses, self.own(windows), queries.lanes, rules, Room.of(queries.lanes, rules))
        return np.log(np.fmin(odds, 1e38) + NO_MATCH, dtype=float) + queries.scale[windows.query]

    def paths(self, queries: Queries, windows: Windows, rules: Rules) -> Paths:
        """Each window's best match. Its odds are still scaled."""
        size, depth = len(windows.row), queries.meanings["size"].max()
        paths = Paths(np.zeros(size, PATH), np.empty(size * (2 * depth + 8), PATH_STEP))
        room = Room.of(queries.lanes, rules, TRACED)
        with self.table.reading() as addresses:
            taken = find_paths(addresses, self.own(windows), queries.lanes, queries.meanings, rules, room, paths)
        return Paths(paths.best, paths.steps[:taken])

    def heard(self, rows: Array, paths: Paths) -> list[str]:
        """The recogniser's symbols on each row's path."""
        opening = np.flatnonzero(paths.steps["label"] != 0)[::-1]
        window = paths.window[opening]
        words = self.words(rows[window], paths.steps["label"][opening])
        for at in np.flatnonzero(paths.steps["unit"][opening] == WHOLE_WORD).tolist():
            words[at] = WILDCARD_MARK + words[at]
        # Steps run backwards, so the last path's words come first.
        bounds = np.cumsum(np.bincount(window, minlength=len(rows))[::-1]).tolist()
        return [" ".join(words[begin:end]) for begin, end in pairwise([0, *bounds])][::-1]

    def words(self, rows: Array, labels: Array) -> list[str]:
        """The symbols that these labels have in the segments of these rows."""
        rows = rows if self._own_rows is None else self._own_rows[rows]
        segments = (self.snapshot.first_rows.searchsorted(rows, "right") - 1).tolist()
        words = {g: self.snapshot.segments[g].vocabulary().words for g in set(segments)}
        return [words[g][label] for g, label in zip(segments, labels.tolist(), strict=True)]
