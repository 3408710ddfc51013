"""What the readers of hit lists share: gathering rows into Hits, and matching their ids with the terms."""

import logging
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.columns import encode, numbers
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from kwsfst.values.utterance import Utterance

log = logging.getLogger(__name__)

_DECISIONS = {"yes": 1, "true": 1, "1": 1, "no": 0, "false": 0, "0": 0}


class HitTable:
    """The hits of one file, added a block of rows at a time. Without `terms`, the file's own ids are the terms."""

    def __init__(self, path: str | PathLike[str], terms: Sequence[Term] | None) -> None:
        self._path = path
        self._given = terms
        self._terms = list(terms or ())
        self._rows = {term.id: row for row, term in reversed(list(enumerate(self._terms)))}
        self._places: dict[tuple[str, str, str], int] = {}
        self._warned = False
        self._blocks: list[dict[str, Array]] = []

    def term_row(self, kwid: str, text: str, line: int) -> int:
        if kwid in self._rows:
            listed = self._terms[self._rows[kwid]].text
            # Different kwlists often use the same ids.
            if text not in ("", kwid, listed) and not self._warned and fold(text).split() != fold(listed).split():
                log.warning(
                    "%s, line %d: %s is %r here, but %r in the term list.", self._path, line, kwid, text, listed
                )
                self._warned = True
            return self._rows[kwid]
        if self._given is None:
            row = len(self._terms)
            self._terms.append(Term(text or kwid, kwid))
        else:
            # A term that was typed, and not listed, has its text for an id.
            named = [row for row, term in enumerate(self._terms) if term.text == kwid == text]
            if len(named) != 1:
                raise InputError(
                    f"the term id {kwid} is not in the kwlist. Pass the kwlist that these hits were searched with.",
                    self._path,
                    line=line,
                )
            row = named[0]
        self._rows[kwid] = row
        return row

    def add(self, term: Sequence[int], columns: Mapping[str, Sequence[Any]], lines: Sequence[int]) -> None:
        """`columns` are named as the fields of a Hit, with `duration` allowed in place of `end`."""
        path = self._path
        start = numbers(columns["start"], "start", path, lines)
        if "end" in columns:
            end = numbers(columns["end"], "end", path, lines)
            if (end < start).any():
                raise InputError("this hit ends before it starts.", path, line=lines[int(np.argmax(end < start))])
        else:
            end = start + numbers(columns["duration"], "duration", path, lines)
        score = posterior = numbers(columns["score"], "score", path, lines, negative=True)
        if "posterior" in columns:
            posterior = numbers(columns["posterior"], "posterior", path, lines, negative=True)
        recording = columns["recording"]
        places = zip(
            columns.get("utterance", recording), recording, columns.get("channel", ["1"] * len(lines)), strict=True
        )
        self._blocks.append(
            {
                "term": np.asarray(term, np.int32),
                "utterance": encode(places, self._places),
                "start": start,
                "end": end,
                "posterior": posterior,
                "score": score,
                "decision": self._decisions(columns["decision"], lines) if "decision" in columns else score >= 0.5,
                "matched": np.array(columns.get("matched", [""] * len(lines)), object),
                "probability": self._probabilities(columns.get("probability"), posterior, lines),
            }
        )

    def hits(self) -> Hits:
        names = self._blocks[0] if self._blocks else ()
        columns: dict[str, Any] = {name: np.concatenate([block[name] for block in self._blocks]) for name in names}
        utterances = [Utterance(name.strip(), file.strip(), side.strip()) for name, file, side in self._places]
        return Hits.from_columns(self._terms if self._given is None else self._given, utterances, **columns)

    def _probabilities(self, values: Sequence[Any] | None, posterior: Array, lines: Sequence[int]) -> Array:
        """A hit that has none takes its posterior."""
        held = posterior.clip(0, 1)
        if values is None:
            return held
        filled = [default if value == "" else value for value, default in zip(values, held.tolist(), strict=True)]
        column = numbers(filled, "probability", self._path, lines, negative=True)
        # Overlapping matches add, so a posterior can pass one, and the feature of this name with it.
        if (bad := (column < 0) | ((column > 1.001) & (posterior <= 1))).any():
            at = int(np.argmax(bad))
            raise InputError(f"the probability is {column[at]:g}. It must be from 0 to 1.", self._path, line=lines[at])
        return np.minimum(column, 1)

    def _decisions(self, values: Sequence[str], lines: Sequence[int]) -> Array:
        meanings = {value: _DECISIONS.get(value.strip().lower(), -1) for value in set(values)}
        column = np.fromiter(map(meanings.__getitem__, values), np.int8, len(values))
        if (column < 0).any():
            bad = int(np.argmin(column))
            raise InputError(f"the decision is {values[bad]!r}. It must be YES or NO.", self._path, line=lines[bad])
        return column > 0
