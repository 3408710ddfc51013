"""What a search is asked. The command line, the server and `Index.search` each make one of these."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from operator import attrgetter
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Seconds
from kwsfst.search.filters import EVERYWHERE, Filter
from kwsfst.values.hits import Rescorer
from kwsfst.values.term import Term

if TYPE_CHECKING:
    from pynini import Fst

    from kwsfst.confidence.marks import Marks
    from kwsfst.confidence.model import Model

PathName: TypeAlias = str | PathLike[str]
Asked: TypeAlias = "str | Term | Fst"
Terms: TypeAlias = "Asked | Iterable[Asked] | Mapping[str, Asked]"
Normalisation: TypeAlias = Literal["kst", "sto", "none"]

MOST_CANDIDATES = 100_000
# More than any search finds, and few enough for a kernel's integers.
MOST_HITS = 2**31 - 1
# The usual types come first, since they are ten times as quick to tell.
_WHOLE, _REAL = (int, Integral), (float, Real)
_EXAMPLE = attrgetter("example")


@dataclass(frozen=True)
class Request:
    """Each field is the keyword of `Index.search` that has its name. `where` holds the filters."""

    terms: Sequence[Term]
    # How the terms are read and matched.
    lists: Mapping[str, PathName | Sequence[str]] | None = None
    grammar: PathName | None = None
    exact: bool = False
    tiers: Sequence[str] | None = None
    confusions: "PathName | Fst | None" = None
    candidates: int | None = None
    max_silence: Seconds = 0.5
    # How the hits are scored and decided.
    model: "Model | PathName | None" = None
    features: PathName | None = None
    rescorers: Sequence[Rescorer] = ()
    marks: "Marks | PathName | None" = None
    normalise: Normalisation | None = None
    threshold: float = 0.5
    # Which of them are returned.
    where: Filter = EVERYWHERE
    min_probability: float = 0.0
    sort: str | None = None
    limit: int | None = None
    offset: int = 0
    jobs: int | None = None

    def __post_init__(self) -> None:
        if (self.limit or 0) < 0 or self.offset < 0:
            raise InputError("the limit and the offset must be zero or more.")
        if not all(map(isinstance, (self.limit or 0, self.offset, self.candidates or 0), (_WHOLE,) * 3)):
            raise InputError("the limit, the offset and the number of candidates must be whole numbers.")
        if self.candidates is not None and not 0 < self.candidates <= MOST_CANDIDATES:
            raise InputError(f"the number of candidates must be from 1 to {MOST_CANDIDATES:,}.")
        if not self.max_silence >= 0:
            raise InputError(f"the longest silence in a phrase must be zero or more seconds, not {self.max_silence}.")
        if not (isinstance(self.min_probability, _REAL) and 0 <= self.min_probability <= 1):
            raise InputError(
                f"a probability runs from 0 to 1, so the least one cannot be {self.min_probability!r}. Try 0.5."
            )
        if self.normalise not in (None, "kst", "sto", "none"):
            raise InputError(f"there is no normalisation {self.normalise!r}. Choose kst, sto or none.")

    @property
    def page_end(self) -> int | None:
        """How many of each term's best hits reach to the end of the page. None is all of them."""
        return min(self.limit + self.offset, MOST_HITS) if self.limit else None

    @property
    def reorders(self) -> bool:
        """Whether hits change places after calibration. Then all must be retrieved, whatever the page and filters."""
        return bool(self.rescorers or self.sort) or self.marks is not None or any(map(_EXAMPLE, self.terms))


def as_terms(asked: Terms, keep_case: bool = False, pattern: bool = False) -> list[Term]:
    """Whatever was given as the terms of a search."""
    if isinstance(asked, str):
        return [Term(asked, keep_case=keep_case, pattern=pattern)]
    if isinstance(asked, list) and not (keep_case or pattern) and all(type(term) is Term for term in asked):
        return asked
    if isinstance(asked, Mapping):
        named = zip(asked, as_terms(list(asked.values()), keep_case, pattern), strict=True)
        return [replace(term, kwid=str(kwid)) for kwid, term in named]
    if _is_frame(asked):
        from kwsfst.formats.term_list import terms_of_frame

        return as_terms(terms_of_frame(asked), keep_case, pattern)
    several = isinstance(asked, Iterable) and not isinstance(asked, str | bytes) and not _is_fst(asked)
    items: Any = asked if several else [asked]
    terms = []
    for number, item in enumerate(items, 1):
        if isinstance(item, str):
            terms.append(Term(item, keep_case=keep_case, pattern=pattern))
        elif isinstance(item, Term):
            terms.append(replace(item, keep_case=keep_case or item.keep_case, pattern=pattern or item.pattern))
        elif _is_fst(item):
            terms.append(Term(f"<fst {number}>", fst=item))
        else:
            raise TypeError(f"a term is a string, a Term or a pynini.Fst, not {type(item).__name__}")
    return terms


def as_tiers(tiers: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """A string is read as on the command line: "word,phone"."""
    if tiers is None:
        return None
    return tuple(tiers.replace(",", " ").split() if isinstance(tiers, str) else map(str, tiers))


def _is_frame(item: object) -> bool:
    """A data frame, or a column of one that has gaps."""
    return hasattr(item, "to_numpy") and (hasattr(item, "columns") or getattr(item, "hasnans", False))


def listening(listen: bool, compare: bool, jobs: int | None) -> list[Rescorer]:
    """The wanted rescorers of those that hear doubtful hits again. They are slow to import."""
    rescorers: list[Rescorer] = []
    if listen:
        from kwsfst.confidence.listening.rescorer import ListenAgain

        rescorers.append(ListenAgain(jobs))
    if compare:
        from kwsfst.confidence.acoustic.archive_samples import compare_hits

        rescorers.append(compare_hits)
    return rescorers


def _is_fst(item: object) -> bool:
    """Told without importing Pynini, which may not be installed."""
    return hasattr(item, "num_states")
