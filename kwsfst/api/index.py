"""The index that users open.

Each method imports what it needs. NumPy and Numba take most of a second to load, and `kwsfst info` needs neither.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kwsfst.errors import InputError
from kwsfst.index.manifest import MANIFEST, check_manifest, read_manifest
from kwsfst.index.summary import summary

if TYPE_CHECKING:
    from pandas import DataFrame
    from pynini import Fst

    from kwsfst.api.clips import Clip
    from kwsfst.api.identify import Identification
    from kwsfst.api.request import Normalisation, PathName, Request, Terms
    from kwsfst.confidence.marks import Marks
    from kwsfst.confidence.model import Model
    from kwsfst.formats.source import Source
    from kwsfst.index.snapshot import LatestVersion, Snapshot
    from kwsfst.index.upkeep.repair import Repair
    from kwsfst.index.verify import Damage
    from kwsfst.index.writer import BuildReport
    from kwsfst.lattice.lattice import Lattice
    from kwsfst.library.questions import Count
    from kwsfst.library.recordings import Recording
    from kwsfst.library.report import SyncReport
    from kwsfst.library.watch import Watcher
    from kwsfst.runtime.cluster import Scheduler
    from kwsfst.search.context import Context
    from kwsfst.values.hits import Hits, Rescorer
    from kwsfst.values.tables import Rows
    from kwsfst.values.term import Term
    from kwsfst.values.transcript import Transcript


class Index:
    """A folder of indexed speech. Each call sees the latest whole version, and any thread may call."""

    report: BuildReport
    """What `build` did, on the index that it returns."""

    def __init__(self, path: PathName) -> None:
        self.path = Path(path).expanduser().absolute()
        self._latest: LatestVersion | None = None
        check_manifest(Path(path).expanduser())

    def __repr__(self) -> str:
        return f"Index({str(self.path)!r})"

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return type(self), (self.path,)

    @classmethod
    def open(cls, path: PathName) -> Index:
        """Open an index. The cost is the same at any size."""
        return cls(path)

    @classmethod
    def build(
        cls,
        path: PathName,
        lattices: Source | Iterable[Lattice],
        *,
        tiers: Sequence[str] | None = None,
        lexicon: PathName | None = None,
        audio: PathName | Mapping[str, str] | None = None,
        model: Model | PathName | None = None,
        skip_bad: bool = False,
        replace: bool = False,
        jobs: int | None = None,
        scheduler: Scheduler | None = None,
    ) -> Index:
        """Make an index, or add to the one at `path`. On any failure it stays as it was.

        `tiers` names what to keep: "word", "phone", "grapheme", "morph", "toneless" or "sausage"; a `model` gives
        sausages its confidences. `audio` is a folder, a wav.scp, or a mapping from recordings to files. An utterance
        that is already there is left alone, unless `replace`. `scheduler` is a Dask client or a scheduler's address.
        """
        from kwsfst.api.request import as_tiers
        from kwsfst.index.building import Options, build

        to_sausage = None
        if model is not None:
            from kwsfst.confidence.model import Model

            if "sausage" not in (as_tiers(tiers) or _stored_tiers(Path(path).expanduser())):
                raise InputError("only the tier sausage is built with a model. Pass the model to search instead.")
            to_sausage = Model.of(model).rescorer("sausage").sausage_lattice
        options = Options(
            tiers=as_tiers(tiers),
            lexicon=lexicon,
            audio=audio,
            to_sausage=to_sausage,
            skip_bad=skip_bad,
            replace=replace,
            jobs=jobs,
            scheduler=scheduler,
        )
        report = build(Path(path).expanduser(), lattices, options)
        index = cls(path)
        index.report = report
        return index

    @staticmethod
    def sync(path: PathName, folder: PathName, **options: Any) -> SyncReport:
        """Bring the index at `path`, which is made if need be, into step with a folder.

        New files are added, changed ones read again, moved ones followed and deleted ones dropped, in steps that are
        each a whole version. A broken file is listed in the report. `options` are those of `build` and `read_lattices`.
        """
        from kwsfst.library.sync import sync

        return sync(Path(path).expanduser(), Path(folder).expanduser(), options)

    @staticmethod
    def watch(path: PathName, folder: PathName, **options: Any) -> Watcher:
        """Sync in the background, now and whenever the folder changes, until the result's `stop`."""
        from kwsfst.library.watch import Watcher

        return Watcher(path, folder, **options).start()

    @property
    def snapshot(self) -> Snapshot:
        """The latest version, which later writes do not change."""
        if self._latest is None:
            from kwsfst.index.snapshot import LatestVersion

            self._latest = LatestVersion(self.path)
        return self._latest.open()

    def search(
        self,
        terms: Terms,
        *,
        exact: bool = False,
        model: Model | PathName | None = None,
        limit: int | None = None,
        offset: int = 0,
        recordings: str | Sequence[str] = (),
        speakers: str | Sequence[str] = (),
        start: float | None = None,
        end: float | None = None,
        where: str | Sequence[str] = (),
        sort: str | None = None,
        max_silence: float = 0.5,
        normalise: Normalisation | None = None,
        threshold: float = 0.5,
        min_probability: float | None = None,
        keep_case: bool = False,
        pattern: bool = False,
        lists: Mapping[str, PathName | Sequence[str]] | None = None,
        grammar: PathName | None = None,
        tiers: Sequence[str] | None = None,
        confusions: PathName | Fst | None = None,
        candidates: int | None = None,
        listen: bool = False,
        compare_hits: bool = False,
        rescorers: Sequence[Rescorer] = (),
        marks: Marks | PathName | None = None,
        features: PathName | None = None,
        jobs: int | None = None,
        scheduler: Scheduler | None = None,
    ) -> Hits:
        """The hits of a word or phrase, a `Term`, a `pynini.Fst`, or a list of these: by term, and best first.

        A mapping gives each term an id. `limit` and `offset` page through each term's hits. They and the filters
        (`min_probability`, `recordings`, `speakers`, and `start` and `end` in seconds) never change a score. A term
        that cannot be searched is listed in the result's `problems`, and logged. `rescorers` are functions from
        `Hits` to `Hits`, which run before scores are normalised. docs/python.md describes every option.
        """
        from kwsfst.api.request import Request, as_terms, as_tiers, listening
        from kwsfst.search.filters import Filter

        request = Request(
            as_terms(terms, keep_case, pattern),
            lists=lists,
            grammar=grammar,
            exact=exact,
            tiers=as_tiers(tiers),
            confusions=confusions,
            candidates=candidates,
            max_silence=max_silence,
            model=model,
            features=features,
            rescorers=[*listening(listen, compare_hits, jobs), *rescorers],
            marks=marks,
            normalise=normalise,
            threshold=threshold,
            where=Filter.of(recordings, speakers, start, end, where),
            sort=sort,
            min_probability=0.0 if min_probability is None else min_probability,
            limit=limit,
            offset=offset,
            jobs=jobs,
        )
        return self.answer(request, scheduler)

    def answer(self, request: Request, scheduler: Scheduler | None = None) -> Hits:
        """What `search` gives, for the command line and the server, which make their own requests."""
        from kwsfst.api.advice import with_pause_notes
        from kwsfst.api.pipeline import search

        snapshot = self.snapshot
        request.where.warn_of_unknown_names(snapshot)
        if scheduler is None:
            return with_pause_notes(snapshot, search(snapshot, request), request)
        from kwsfst.api.distributed import search_on

        return with_pause_notes(snapshot, search_on(scheduler, snapshot, request), request)

    def recordings(
        self,
        terms: Terms = (),
        *,
        without: Terms = (),
        within: float | None = None,
        min_probability: float = 0.1,
        sort: str | None = None,
        **options: Any,
    ) -> Rows[Recording]:
        """The recordings that have all of `terms` and none of `without`, the likeliest first. With no terms, all.

        With `within`, two terms must be at most that many seconds apart. `sort` is a field, such as "date", or
        "-date" for the latest first. `options` are those of `search`, such as `where="date>=2024"`.
        """
        from kwsfst.api.questions import recordings

        return recordings(self.search, terms, without, within, min_probability, sort, options)

    def alerts(self, terms: Terms, recordings: Sequence[str], *, min_probability: float = 0.5, **options: Any) -> Hits:
        """The likely hits in a report's `recordings`. Unlike `search`, it finds nothing if there are none."""
        return self.search(
            terms if len(recordings) else [], recordings=recordings, min_probability=min_probability, **options
        )

    def counts(self, terms: Terms, *, by: str = "recording", **options: Any) -> Rows[Count]:
        """Each term's expected count by "recording", "day", "month", "year" or a field. `options` are of `search`."""
        from kwsfst.api.questions import counts

        return counts(self.search, terms, by, options)

    def set_fields(
        self, table: PathName | Mapping[str, Mapping[str, Any]] | DataFrame, encoding: str | None = None
    ) -> int:
        """Give recordings titles, dates and other fields, and return how many. An empty value clears one."""
        from kwsfst.formats.fields import as_fields, read_fields
        from kwsfst.index.fields import set_fields

        if isinstance(table, str | PathLike):
            return set_fields(self.path, read_fields(Path(table).expanduser(), encoding), table)
        return set_fields(self.path, as_fields(table))

    def identify(
        self,
        names: Iterable[str | Term],
        *,
        model: Model | PathName | None = None,
        tiers: Sequence[str] | None = None,
        confusion: str | None = None,
        threshold: float = 0.5,
        by_odds: bool = False,
    ) -> list[Identification]:
        """For each utterance, which of `names` it holds, if any. With a form of `confusion`, by CDAPP alone.

        `by_odds` makes CDAPP's published forms allow for each name's length and prior.
        """
        from kwsfst.api.identify import identify
        from kwsfst.api.request import as_terms, as_tiers

        return identify(self.snapshot, as_terms(names), model, as_tiers(tiers), confusion, threshold, by_odds)

    def contexts(self, hits: Hits, words: int = 5) -> list[Context]:
        """The words before and after each hit: as written, or else the best path's."""
        from kwsfst.index.snapshot import snapshot_of
        from kwsfst.search.context import contexts

        return contexts(snapshot_of(hits) or self.snapshot, hits, words)

    def clips(
        self,
        terms: Terms | Hits,
        folder: PathName,
        *,
        context: float = 2.0,
        join: bool = False,
        video: bool = True,
        min_probability: float = 0.5,
        allow_commands: bool = False,
    ) -> list[Clip]:
        """Save the likely hits of some terms, or those among a search's `Hits`, with `context` seconds on each side.

        The folder gets a file for each, or with `join` one for all, and a table and a timeline that list them.
        """
        from kwsfst.api.clips import plan_clips, save_clips
        from kwsfst.index.snapshot import snapshot_of
        from kwsfst.values.hits import Hits

        hits = terms if isinstance(terms, Hits) else self.search(terms, min_probability=min_probability)
        clips = plan_clips(snapshot_of(hits) or self.snapshot, hits[hits.probability >= min_probability], context)
        return save_clips(clips, folder, join, video, allow_commands)

    def transcript(self, recording: str) -> Transcript:
        """A recording's turns, each with its speaker and its timed words: as written, or else the best path's."""
        from kwsfst.search.transcripts import transcript_of

        return transcript_of(self.snapshot, recording)

    def lattice(self, utterance: str, unit: str = "word") -> Lattice:
        """The lattice that was indexed for an utterance."""
        snapshot = self.snapshot
        return snapshot.lattice(snapshot.row_of(utterance), unit)

    def info(self) -> dict[str, Any]:
        """What the index holds, as JSON values."""
        return summary(self.path)

    def to_fst(self, tier: str = "word", max_silence: float = 0.5) -> Fst:
        """A tier's factor transducer, as a `pynini.Fst` from factors to their utterance, start and end."""
        from kwsfst.api.export import tier_fst

        return tier_fst(self.snapshot, tier, max_silence)

    def confusion_fst(self, tier: str = "phone", model: Model | PathName | None = None, form: str | None = None) -> Fst:
        """The transducer from a query's units to a tier's. `form` is "ci", "lcd", "lcd2", "lcd2-tied" or "extended"."""
        from kwsfst.api.export import confusion_fst

        return confusion_fst(self.snapshot, tier, model, form)

    def export(
        self,
        path: PathName,
        tier: str = "word",
        max_silence: float = 0.5,
        *,
        confusion: str | None = None,
        model: Model | PathName | None = None,
    ) -> Path:
        """Write a tier's factor transducer, or a form of its `confusion` transducer, and return the file's path."""
        from kwsfst.formats.openfst import write_fst

        fst = self.confusion_fst(tier, model, confusion) if confusion or model else self.to_fst(tier, max_silence)
        return write_fst(fst, Path(path))

    def remove(self, recordings: str | Sequence[str]) -> int:
        """Remove recordings, and return how many utterances went. `compact` frees their space."""
        from kwsfst.index.upkeep.remove import remove
        from kwsfst.search.filters import as_names

        return remove(self.path, as_names(recordings))

    def compact(self, jobs: int | None = None) -> None:
        """Join small segments, and drop removed data."""
        from kwsfst.index.upkeep.compact import compact

        compact(self.path, jobs)

    @classmethod
    def merge(cls, path: PathName, sources: Sequence[PathName], *, replace: bool = False) -> Index:
        """Add the indices at `sources` to the one at `path`, which is made if need be."""
        from kwsfst.confidence.marks import merge_marks
        from kwsfst.index.upkeep.merge import merge

        listed = [sources] if isinstance(sources, str | PathLike) else sources
        folders = [Path(source).expanduser() for source in listed]
        report = merge(Path(path).expanduser(), folders, replace)
        index = cls(path)
        merge_marks(index.path, folders)
        index.report = report
        return index

    @staticmethod
    def repair(path: PathName) -> Repair:
        """Drop what is damaged, so that the rest can be searched and the lost recordings indexed again."""
        from kwsfst.index.upkeep.repair import repair

        return repair(Path(path).expanduser())

    def verify(self) -> list[Damage]:
        """Read every file, and list the damage. An empty list means that the index is whole."""
        from kwsfst.index.verify import verify

        return verify(self.path)


def _stored_tiers(folder: Path) -> list[str]:
    return read_manifest(folder).tiers if (folder / MANIFEST).exists() else []
