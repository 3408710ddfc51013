"""The index that users open. It ties the parts together, and loads each only when it is used."""

import math
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from kwsfst.errors import DamagedIndexError
from kwsfst.index.manifest import FORMAT_VERSION, check_manifest, manifest_bytes, parse_manifest, read_manifest

if TYPE_CHECKING:
    from kwsfst.formats.source import Source
    from kwsfst.identifying import Identification
    from kwsfst.index.snapshot import Snapshot
    from kwsfst.index.verify import Damage
    from kwsfst.index.writer import BuildReport
    from kwsfst.lattice.lattice import Lattice
    from kwsfst.query.term import Term
    from kwsfst.search.context import Context
    from kwsfst.search.hits import Hits, Rescorer
    from kwsfst.upkeep import Repair

PathName: TypeAlias = str | PathLike[str]


class Index:
    """A folder of indexed speech. Each call sees the latest whole version, and any thread may call."""

    report: "BuildReport"
    """What `build` did, on the index that it returns."""

    def __init__(self, path: PathName) -> None:
        self.path = Path(path).expanduser().absolute()
        self._opened: tuple[bytes, Snapshot] | None = None
        check_manifest(Path(path).expanduser())

    def __repr__(self) -> str:
        return f"Index({str(self.path)!r})"

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return type(self), (self.path,)

    @classmethod
    def open(cls, path: PathName) -> "Index":
        """Open an index. The cost is the same at any size."""
        return cls(path)

    @classmethod
    def build(
        cls,
        path: PathName,
        lattices: "Source | Iterable[Lattice]",
        *,
        tiers: Sequence[str] | None = None,
        lexicon: PathName | None = None,
        audio: PathName | Mapping[str, str] | None = None,
        model: Any = None,
        skip_bad: bool = False,
        replace: bool = False,
        jobs: int | None = None,
        scheduler: Any = None,
    ) -> "Index":
        """Make an index, or add to the one at `path`. On any failure it stays as it was.

        `tiers` names what to keep: "word", "phone", "grapheme", "morph", "toneless" or "sausage"; a `model` gives
        sausages its confidences. `audio` is a folder, a wav.scp, or a mapping from recordings to files. An utterance
        that is already there is left alone, unless `replace`. `scheduler` is a Dask client or a scheduler's address.
        """
        from kwsfst.building import Options, build

        options = Options(_tiers(tiers), lexicon, audio, model, skip_bad, replace, jobs, scheduler)
        report = build(Path(path).expanduser(), lattices, options)
        index = cls(path)
        index.report = report
        return index

    @property
    def snapshot(self) -> "Snapshot":
        """The latest version, which later writes do not change."""
        while True:
            data, opened = manifest_bytes(self.path), self._opened
            if opened and opened[0] == data:
                return opened[1]
            from kwsfst.index.snapshot import Snapshot

            try:
                self._opened = data, Snapshot(self.path, parse_manifest(data, self.path), opened[1] if opened else None)
                return self._opened[1]
            except DamagedIndexError:
                # A writer may have just replaced these files.
                if manifest_bytes(self.path) == data:
                    raise

    def search(
        self,
        terms: "str | Term | Iterable[str | Term] | Any",
        *,
        exact: bool = False,
        model: Any = None,
        limit: int | None = None,
        offset: int = 0,
        recordings: str | Sequence[str] = (),
        speakers: str | Sequence[str] = (),
        start: float | None = None,
        end: float | None = None,
        max_silence: float = 0.5,
        normalise: Literal["kst", "sto", "none"] = "kst",
        threshold: float = 0.5,
        keep_case: bool = False,
        pattern: bool = False,
        lists: Mapping[str, PathName | Sequence[str]] | None = None,
        grammar: PathName | None = None,
        tiers: Sequence[str] | None = None,
        candidates: int | None = None,
        rescorers: "Sequence[Rescorer]" = (),
        marks: Any = None,
        features: PathName | None = None,
        jobs: int | None = None,
        scheduler: Any = None,
    ) -> "Hits":
        """The hits of a word or phrase, a `Term`, a `pynini.Fst`, or a list of these: by term, and best first.

        A mapping gives each term an id. `limit` and `offset` page through each term's hits. They and the filters
        (`recordings`, `speakers`, and `start` and `end` in seconds) never change a score. A term that cannot be
        searched is listed in the result's `problems`, and logged. `rescorers` are functions from `Hits` to `Hits`,
        which run before scores are normalised. docs/python.md describes every option.
        """
        from kwsfst.search.filters import Filter
        from kwsfst.searching import Options, as_terms, search

        where = Filter(_names(recordings), _names(speakers), start or 0.0, math.inf if end is None else end)
        options = Options(
            *(exact, model, limit or None, offset, where, max_silence, normalise, threshold),
            *(lists, grammar, _tiers(tiers), candidates, rescorers, jobs, marks, features),
        )
        asked = as_terms(terms, keep_case, pattern)
        snapshot = self.snapshot
        where.warn_of_unknown_names(snapshot)
        if scheduler is not None:
            from kwsfst.cluster import search_on

            return search_on(scheduler, snapshot, asked, options)
        return search(snapshot, asked, options)

    def identify(
        self,
        names: "Iterable[str | Term]",
        *,
        model: Any = None,
        tiers: Sequence[str] | None = None,
        confusion: str | None = None,
        threshold: float = 0.5,
    ) -> "list[Identification]":
        """For each utterance, which of `names` it holds, if any. With a form of `confusion`, by CDAPP alone."""
        from kwsfst.identifying import identify
        from kwsfst.searching import as_terms

        return identify(self.snapshot, as_terms(names), model, _tiers(tiers), confusion, threshold)

    def contexts(self, hits: "Hits", words: int = 5) -> "list[Context]":
        """The best path's words before and after each hit."""
        from kwsfst.search.context import contexts

        return contexts(hits.snapshot or self.snapshot, hits, words)

    def lattice(self, utterance: str, unit: str = "word") -> "Lattice":
        """The lattice that was indexed for an utterance."""
        snapshot = self.snapshot
        return snapshot.lattice(snapshot.row_of(utterance), unit)

    def info(self) -> dict[str, Any]:
        """What the index holds, as JSON values."""
        manifest = read_manifest(self.path)
        units: dict[str, dict[str, Any]] = {}
        for unit in manifest.units:
            segments = [info for info in manifest.segments if info.unit == unit]
            units[unit] = {
                "utterances": sum(info.live for info in segments),
                "seconds": manifest.seconds(unit),
                "states": sum(info.states for info in segments),
                "arcs": sum(info.arcs for info in segments),
                "derived_tiers": sorted({tier for info in segments for tier in info.tiers} - {unit}),
            }
        return {
            "path": str(self.path),
            "format_version": FORMAT_VERSION,
            "generation": manifest.generation,
            "utterances": max((unit["utterances"] for unit in units.values()), default=0),
            "seconds": max((unit["seconds"] for unit in units.values()), default=0.0),
            "units": units,
            "segments": len(manifest.segments),
            "removed": sum(len(info.removed) for info in manifest.segments),
            "bytes": sum(file.size for file in manifest.files),
            "lexicon": "lexicon" in manifest.attachments,
            "audio": "audio" in manifest.attachments,
        }

    def to_fst(self, tier: str = "word", max_silence: float = 0.5) -> Any:
        """A tier's factor transducer, as a `pynini.Fst` from factors to their utterance, start and end."""
        from kwsfst.exporting import tier_fst

        return tier_fst(self.snapshot, tier, max_silence)

    def confusion_fst(self, tier: str = "phone", model: Any = None, form: str | None = None) -> Any:
        """The transducer from a query's units to a tier's, in the `form` "ci", "lcd", "lcd2" or "extended"."""
        from kwsfst.exporting import confusion_fst

        return confusion_fst(self.snapshot, tier, model, form)

    def export(
        self,
        path: PathName,
        tier: str = "word",
        max_silence: float = 0.5,
        *,
        confusion: str | None = None,
        model: Any = None,
    ) -> Path:
        """Write a tier's factor transducer, or a form of its `confusion` transducer, and return the file's path."""
        from kwsfst.formats.openfst import write_fst

        fst = self.confusion_fst(tier, model, confusion) if confusion or model else self.to_fst(tier, max_silence)
        return write_fst(fst, Path(path))

    def remove(self, recordings: str | Sequence[str]) -> int:
        """Remove recordings, and return how many utterances went. `compact` frees their space."""
        from kwsfst.upkeep import remove

        return remove(self.path, _names(recordings))

    def compact(self, jobs: int | None = None) -> None:
        """Join small segments, and drop removed data."""
        from kwsfst.upkeep import compact

        compact(self.path, jobs)

    @classmethod
    def merge(cls, path: PathName, sources: Sequence[PathName], *, replace: bool = False) -> "Index":
        """Add the indices at `sources` to the one at `path`, which is made if need be."""
        from kwsfst.upkeep import merge

        listed = [sources] if isinstance(sources, str | PathLike) else sources
        report = merge(Path(path).expanduser(), [Path(source).expanduser() for source in listed], replace)
        index = cls(path)
        index.report = report
        return index

    @staticmethod
    def repair(path: PathName) -> "Repair":
        """Drop what is damaged, so that the rest can be searched and the lost recordings indexed again."""
        from kwsfst.upkeep import repair

        return repair(Path(path).expanduser())

    def verify(self) -> "list[Damage]":
        """Read every file, and list the damage. An empty list means that the index is whole."""
        from kwsfst.index.verify import verify

        return verify(self.path)


def _names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    return () if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))


def _tiers(tiers: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """A string is read as on the command line: "word,phone"."""
    return None if tiers is None else _names(tiers.replace(",", " ").split() if isinstance(tiers, str) else tiers)
