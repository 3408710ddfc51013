"""Fuzzy search in one sub-word tier: its queries, its seeds and its composition."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.index.grams import stands_alone
from kwsfst.index.merged import STEP, cell_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.query.confusion import Channel, Confusions
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.simd import WIDTH
from kwsfst.search.forward import total_odds
from kwsfst.search.seeding import Places, Seeder
from kwsfst.search.viterbi import PATH, PATH_STEP, WHOLE_WORD, Paths, find_paths
from kwsfst.search.windows import Lanes, Rules, Windows

MOST_UNITS = 64
# Cells by which one word hypothesis may overlap the next, or fall short of it.
GAP = 2
BEAM = 6.0
# In a spelling, this stands for any one heard word; which is taken to last so many milliseconds, give or take as many.
WILDCARD, WILDCARD_LENGTH = "", 330.0
# In the words that a match was heard as, this comes before each that stands for a wildcard.
WILDCARD_MARK = "\0"


class Query(NamedTuple):
    """`length` is the milliseconds that the term may take, without its `wildcards`.

    Odds are stored divided by exp(`scale`).
    """

    spellings: Pronunciations
    lanes: Lanes
    length: float
    scale: float
    wildcards: int = 0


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
        self._seeder = Seeder(self.table, self.channel, tier.kind, snapshot.column("key"))
        self._own_rows = None if snapshot.units[0] == tier.unit else snapshot.twins(tier.unit)
        self.is_of_transcripts = all(segment.info.origin.kind == "transcript" for segment in self.table.segments)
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
            gap=GAP if of_words else 0,
            longest_pause=int(min(max_silence, 2.5) * 1000),
            by_posterior=int(by_posterior),
            costliest=int(-math.log(least) / STEP) if least and of_words else 255,
            power=1.0 if by_posterior or not of_words else 0.5,
            inside=0.2 if of_words and extended else 1.0,
            pause=0.3 if extended else 1.0,
            beam=math.exp(-beam) if extended else 0.0,
        )

    def _lengths(self, units: tuple[str, ...]) -> list[float]:
        """The milliseconds that each unit may take."""
        if self.tier.kind in ("phone", "toneless"):
            return [80.0 if unit else WILDCARD_LENGTH for unit in units]
        return [len(unit) * (230.0 if unit >= "\u2e80" else 68.0) or WILDCARD_LENGTH for unit in units]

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
        # Empty units weigh nothing, so they pad a short spelling and fill an unused lane.
        columns = [(*units, *[""] * (depth - len(units))) for units, _ in spellings]
        by_position = list(zip(*columns, *[("",) * depth] * (WIDTH - len(columns)), strict=True))
        substitute, peak = self.channel.weights(by_position)
        # Odds multiply in 32 bits, so a long term's are scaled to stay within their range.
        scale = peak - min(max(peak, -20.0), 60.0)
        same = np.array([[self.channel.ids.get(unit, -1) for unit in row] for row in by_position], np.int32)
        lanes = _lanes(spellings, substitute, scale, self.channel.insertions, same)
        wildcards = spellings[0][0].count(WILDCARD)
        length = sum(self._lengths(spellings[0][0])) - wildcards * WILDCARD_LENGTH
        return Query(spellings, lanes, length, scale, wildcards)

    def can_seed(self, query: Query) -> bool:
        """Whether the term is long enough to hold a gram."""
        return any(
            any(map(all, zip(units, units[1:], units[2:], strict=False))) or stands_alone(units, self.tier.kind).any()
            for units, _ in query.spellings
        )

    def seeds(self, query: Query, fewest: int, usual: int = 0) -> Places:
        """The places most worth composing. The counts are those of a `Bar`."""
        grams = self._seeder.grams(query.spellings, self._lengths(query.spellings[0][0]))
        places = self._seeder.places(grams, fewest, usual)
        return places if self._own_rows is None else places._replace(row=self.snapshot.primary[places.row])

    def has(self, rows: Array) -> Array:
        return self._has[rows if self._own_rows is None else self._own_rows[rows]]

    def own(self, windows: Windows) -> Windows:
        """The same windows, by the rows of this tier's own lattices."""
        return windows if self._own_rows is None else windows._replace(row=self._own_rows[windows.row])

    def odds(self, query: Query, windows: Windows, rules: Rules) -> Array:
        """For each window and spelling, the summed odds of its matches, still scaled."""
        with self.table.reading() as addresses:
            return total_odds(addresses, self.own(windows), query.lanes, rules)

    def paths(self, query: Query, windows: Windows, rules: Rules, lane: Array | None = None) -> Paths:
        """Each window's best match of the spelling `lane`: by default, the one whose matches weigh most."""
        count, size = len(query.spellings), len(windows.row)
        if lane is None:
            lane = self.odds(query, windows, rules).argmax(axis=1) if count > 1 else np.zeros(size, np.int64)
        steps = np.zeros((size, 2 * len(query.lanes.skip) + 8), PATH_STEP)
        paths = Paths(np.zeros(size, PATH), steps, np.minimum(lane, count - 1))
        with self.table.reading() as addresses:
            find_paths(addresses, self.own(windows), query.lanes, rules, paths)
        return paths

    def heard(self, rows: Array, steps: Array) -> list[str]:
        """The recogniser's symbols on each row's path, whose `steps` run from last to first."""
        path, step = np.nonzero(steps["label"][:, ::-1])
        step = steps.shape[1] - 1 - step
        words = self.words(rows[path], steps["label"][path, step])
        for at in np.flatnonzero(steps["unit"][path, step] == WHOLE_WORD).tolist():
            words[at] = WILDCARD_MARK + words[at]
        bounds = np.searchsorted(path, np.arange(len(rows) + 1)).tolist()
        return [" ".join(words[begin:end]) for begin, end in pairwise(bounds)]

    def words(self, rows: Array, labels: Array) -> list[str]:
        """The symbols that these labels have in the segments of these rows."""
        rows = rows if self._own_rows is None else self._own_rows[rows]
        segments = (self.snapshot.first_rows.searchsorted(rows, "right") - 1).tolist()
        words = {g: self.snapshot.segments[g].vocabulary().words for g in set(segments)}
        return [words[g][label] for g, label in zip(segments, labels.tolist(), strict=True)]


def _lanes(spellings: Pronunciations, substitute: Array, scale: float, insert: Array, same: Array) -> Lanes:
    """`substitute` is by heard unit, position and lane. Its first row is the weight of a deletion."""
    skip, final, wildcard = np.zeros((3, *same.shape), np.float32)
    entry, deleted = np.zeros((1, WIDTH), np.float32), substitute[0]
    for lane, (units, weight) in enumerate(spellings):
        last = len(units) - 1
        if scale:
            substitute[:, :, lane] *= np.exp(-scale / (len(units) - units.count(WILDCARD)))
        final[max(last - 1, 0), lane] = deleted[last, lane]
        final[last, lane], entry[0, lane] = 1, weight**0.7
        if WILDCARD in units:
            wildcard[: len(units), lane] = [unit == WILDCARD for unit in units]
    skip[1:] = deleted[:-1]
    used = len(wildcard) if WILDCARD in spellings[0][0] else 0
    return Lanes(substitute.reshape(-1, WIDTH), skip, final, insert, entry, same, wildcard[:used])
