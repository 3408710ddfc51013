"""A search engine for speech. The names listed here are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kwsfst.moved import forward_moved_modules
from kwsfst.runtime.version import VERSION

if TYPE_CHECKING:
    from kwsfst.api.index import Index
    from kwsfst.confidence.fusion import fuse
    from kwsfst.confidence.marks import read_marks
    from kwsfst.confidence.model import Model
    from kwsfst.confidence.normalise import decide, kst, sum_to_one
    from kwsfst.errors import DamagedIndexError, InputError, KwsfstError
    from kwsfst.evaluation import Reference, Report, compare, plot, score
    from kwsfst.formats.hit_lists import read_hits, write_hits
    from kwsfst.formats.term_list import read_terms
    from kwsfst.formats.transcripts.writers import write_transcript
    from kwsfst.ingest.finder import read_lattices
    from kwsfst.lattice.lattice import Finals, Lattice
    from kwsfst.lattice.vocabulary import Vocabulary
    from kwsfst.precompile.rehearsal import compile_kernels
    from kwsfst.training.train import train
    from kwsfst.values.hits import Hit, Hits
    from kwsfst.values.term import Term
    from kwsfst.values.transcript import Transcript, Turn, Word

forward_moved_modules()

__version__ = VERSION
__all__ = [
    "DamagedIndexError",
    "Finals",
    "Hit",
    "Hits",
    "Index",
    "InputError",
    "KwsfstError",
    "Lattice",
    "Model",
    "Reference",
    "Report",
    "Term",
    "Transcript",
    "Turn",
    "Vocabulary",
    "Word",
    "compare",
    "compile_kernels",
    "decide",
    "fuse",
    "kst",
    "plot",
    "read_hits",
    "read_lattices",
    "read_marks",
    "read_terms",
    "score",
    "sum_to_one",
    "train",
    "write_hits",
    "write_transcript",
]

# Loaded on first use, so that `kwsfst --help` does not pay for NumPy and Numba.
_HOMES = {
    "confidence.fusion": ("fuse",),
    "confidence.normalise": ("kst", "sum_to_one", "decide"),
    "api.index": ("Index",),
    "errors": ("DamagedIndexError", "InputError", "KwsfstError"),
    "evaluation": ("score", "compare", "plot", "Reference", "Report"),
    "formats.hit_lists": ("read_hits", "write_hits"),
    "formats.term_list": ("read_terms",),
    "ingest.finder": ("read_lattices",),
    "lattice.lattice": ("Lattice", "Finals"),
    "lattice.vocabulary": ("Vocabulary",),
    "confidence.marks": ("read_marks",),
    "confidence.model": ("Model",),
    "values.term": ("Term",),
    "values.transcript": ("Transcript", "Turn", "Word"),
    "formats.transcripts.writers": ("write_transcript",),
    "values.hits": ("Hit", "Hits"),
    "precompile.rehearsal": ("compile_kernels",),
    "training.train": ("train",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"kwsfst.{home}"), name)
    raise AttributeError(f"module 'kwsfst' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
