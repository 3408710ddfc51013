"""Compiling the two halves of a first search at once."""

import os
from pathlib import Path

from kwsfst.api.index import Index
from kwsfst.index.access import fill_checksums
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import running

# A phrase needs only exact search's kernels, and an unknown word only those of fuzzy search.
PHRASE, UNKNOWN_WORD = "credit card", "albuquerque"


def kernels_folder() -> Path | None:
    """Where this process keeps the kernels of one of the package's folders, if it can write anywhere."""
    kept = fill_checksums.stats.cache_path  # type: ignore[attr-defined]
    return Path(kept) if kept and os.access(kept, os.W_OK) else None


def compile_to_search(demo: Index) -> None:
    """If building the demo's index had to compile, then so will searching it."""
    if not (fill_checksums.stats.cache_misses and kernels_folder()):  # type: ignore[attr-defined]
        return

    def search(term: str) -> None:
        demo.contexts(demo.search(term, exact=term == PHRASE, jobs=1))

    with running(search, [PHRASE, UNKNOWN_WORD]) as results, progress("Compiling to search", 2) as advance:
        for _ in results:
            advance(1)
