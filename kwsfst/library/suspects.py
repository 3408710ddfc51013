"""The files that a sync was reading when it stopped.

One of them may have crashed it, or it may only have been interrupted. So they are read last, and never given up.
"""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kwsfst.ingest.naming import Input
from kwsfst.runtime.output import replace_with

log = logging.getLogger(__name__)

# Each crash narrows the suspects down by this factor.
_PARTS = 8


class Suspects:
    """Groups of paths, kept in the file `note`. The group that was begun last is the last."""

    def __init__(self, note: Path, inputs: list[Input]) -> None:
        self._note, self._inputs = note, {str(each.path): each for each in inputs}
        self._groups: list[list[str]] = []
        with suppress(OSError, ValueError, TypeError):
            groups = json.loads(note.read_bytes())
            self._groups = [left for group in groups if (left := [path for path in group if path in self._inputs])]
        if self._groups:
            first, *others = self._groups[-1]
            named = first + f" and {len(others):,} more" * bool(others)
            log.info("The last sync stopped while reading %s. Any other files are read first.", named)

    def others(self) -> list[Input]:
        suspected = {path for group in self._groups for path in group}
        return [each for path, each in self._inputs.items() if path not in suspected]

    def in_parts(self) -> list[list[Input]]:
        parts = []
        for group in self._groups:
            size = math.ceil(len(group) / _PARTS)
            parts += [[self._inputs[path] for path in group[at : at + size]] for at in range(0, len(group), size)]
        return parts

    @contextmanager
    def reading(self, inputs: list[Input]) -> Iterator[None]:
        """The inputs are suspects until the block ends well."""
        paths = dict.fromkeys(str(each.path) for each in inputs)
        self._groups = [left for group in self._groups if (left := [path for path in group if path not in paths])]
        self._save([*self._groups, list(paths)])
        yield
        self._save(self._groups)

    def _save(self, groups: list[list[str]]) -> None:
        with suppress(OSError):
            if groups:
                self._note.parent.mkdir(exist_ok=True)
                replace_with(self._note, json.dumps(groups).encode())
            else:
                self._note.unlink()
