"""The errors that users can cause and mend. The command line prints these without a traceback."""

import shlex
import sys
from collections.abc import Iterable, Sequence
from importlib import import_module
from os import PathLike
from typing import Any


class KwsfstError(Exception):
    """A failure whose message says where, what, and what to do next."""


class InputError(KwsfstError, ValueError):
    """Bad input, with as much of its place as is known."""

    def __init__(
        self,
        cause: str,
        file: str | PathLike[str] | None = None,
        utterance: str | None = None,
        line: int | None = None,
    ) -> None:
        super().__init__(cause, file, utterance, line)
        self.cause, self.file, self.utterance, self.line = cause, file, utterance, line

    def at(self, file: str | PathLike[str] | None, utterance: str | None = None) -> "InputError":
        """The same error, with the missing parts of its place filled in."""
        return type(self)(self.cause, self.file or file, self.utterance or utterance, self.line)

    def __str__(self) -> str:
        place = [
            self.file and str(self.file),
            self.line and f"line {self.line}",
            self.utterance and f"utterance {self.utterance}",
        ]
        where = ", ".join(part for part in place if isinstance(part, str) and part)
        return f"{where}: {self.cause}" if where else self.cause


class QueryError(KwsfstError, ValueError):
    """One term cannot be searched. The other terms of its batch still run."""


class UnknownWordError(QueryError):
    """The query is sound, but the recogniser never had the words that it needs."""

    words: Sequence[str] = ()

    @classmethod
    def naming(cls, words: Iterable[str]) -> "UnknownWordError":
        unknown = list(dict.fromkeys(words))
        names = ", ".join(f'"{word[:60]}"' for word in unknown[:5]) + (" and others" if len(unknown) > 5 else "")
        error = cls(f"{names} {'is' if len(unknown) == 1 else 'are'} not in the index's vocabulary.")
        error.words = unknown
        return error


class DamagedIndexError(KwsfstError):
    """A file of the index is missing, or is not as it was written."""


class MissingExtraError(KwsfstError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str | None = None) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        if module.split(".")[0] in ("pynini", "pywrapfst"):
            remedy = "Its wheels are for x86-64 Linux only; elsewhere run: conda install -c conda-forge pynini"
        else:
            remedy = _install_command(extra or "all")
        raise MissingExtraError(f"this needs the package {module} ({error}). {remedy}") from error


def _install_command(extra: str) -> str:
    """Where kwsfst is installed, from any source, pip adds its extras and does not look for kwsfst itself."""
    from importlib import metadata

    if next(iter(metadata.distributions(name="kwsfst")), None) is None:
        return f'In your clone of kwsfst, run: pip install ".[{extra}]"'
    return f'Run: {shlex.quote(sys.executable)} -m pip install "kwsfst[{extra}]"'
