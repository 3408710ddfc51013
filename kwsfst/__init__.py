"""A search engine for speech. The names listed here are the public API."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that `kwsfst --help` does not pay for NumPy and Numba.
_HOMES = {
    "Hit": "search.hits",
    "Hits": "search.hits",
    "Index": "engine",
    "InputError": "errors",
    "KwsfstError": "errors",
    "Lattice": "lattice.lattice",
    "Term": "query.term",
    "Vocabulary": "lattice.vocabulary",
    "read_lattices": "inputs",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kwsfst' has no attribute {name!r}")
    return getattr(import_module(f"kwsfst.{_HOMES[name]}"), name)
