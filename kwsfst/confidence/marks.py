"""Listeners' verdicts on hits. They are keyed by term, recording, channel and time, so they outlive any index."""

import json
import logging
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
from filelock import FileLock, Timeout

from kwsfst.errors import InputError, KwsfstError
from kwsfst.formats.columns import channel_number
from kwsfst.formats.text import decode, missing, numbered_lines, read_bytes
from kwsfst.index.manifest import MANIFEST
from kwsfst.index.snapshot import snapshot_of
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hit, Hits

log = logging.getLogger(__name__)

MARKS_FILE = "marks.jsonl"
FORMAT_VERSION = 1
RIGHT, WRONG, UNMARKED = 1, -1, 0

_HEADER = {"format": "kwsfst-marks", "format_version": FORMAT_VERSION}
_LOCK_WAIT: Seconds = 10.0


class Mark(NamedTuple):
    """Whether a term was said from `start` to `end` of a recording. A `right` of None withdraws an earlier mark.

    `words` is what was said, where that is not the term's own text, as with a pattern.
    """

    term: str
    recording: str
    channel: str
    start: Seconds
    end: Seconds
    right: bool | None
    words: str = ""


_ByTerm = dict[str, dict[tuple[str, str], list[Mark]]]


class Marks:
    """A file of marks, which threads and processes may share. It is made at the first mark, and only added to."""

    def __init__(self, path: str | PathLike[str]) -> None:
        """`path` is the file, or an index, which keeps its marks in its folder."""
        self.path = Path(path) / MARKS_FILE if Path(path).is_dir() else Path(path)
        self._lock = threading.RLock()
        self._stamp: tuple[int, ...] | None = None
        self._by_term: _ByTerm = {}
        # Whether the file is whole lines of plain UTF-8, so that a line can be appended.
        self._appendable = False
        self._refresh()

    def __repr__(self) -> str:
        return f"Marks({str(self.path)!r})"

    def __iter__(self) -> Iterator[Mark]:
        with self._lock:
            return iter([mark for places in self._refresh().values() for marks in places.values() for mark in marks])

    def __len__(self) -> int:
        with self._lock:
            return sum(len(marks) for places in self._refresh().values() for marks in places.values())

    def of(self, term: str) -> list[Mark]:
        """One term's marks, whatever its case and spacing."""
        with self._lock:
            return [mark for marks in self._refresh().get(_key(term), {}).values() for mark in marks]

    def mark(self, hit: Hit, right: bool | None) -> None:
        """Record that a hit is right or wrong; with None, withdraw its mark."""
        self.add([Mark(hit.term, hit.recording, hit.channel, hit.start, hit.end, right)])

    def add(self, marks: Iterable[Mark]) -> None:
        """Save marks durably. Each replaces any earlier one of its term at its place."""
        new = [_checked(mark._asdict()) for mark in marks]
        if not new:
            return
        try:
            with self._lock, FileLock(f"{self.path}.lock", timeout=_LOCK_WAIT):
                self._refresh()
                if self._appendable:
                    _write(self.path, "ab", map(_as_json, new))
                else:
                    pending = Path(f"{self.path}.pending")
                    _write(pending, "wb", [_HEADER, *map(_as_json, [*self, *new])])
                    os.replace(pending, self.path)
                for mark in new:
                    _apply(self._by_term, mark)
                self._stamp, self._appendable = _stamp(self.path), True
        except Timeout:
            raise KwsfstError(f"{self.path}: another process is holding the marks. Try again.") from None
        except OSError as error:
            cause = f"marks cannot be saved ({error.strerror}). Keep them elsewhere with --marks FILE."
            raise InputError(cause, self.path) from None

    def verdicts(self, hits: Hits) -> Array:
        """RIGHT, WRONG or UNMARKED for each hit."""
        verdicts = np.zeros(len(hits), np.int8)
        for number in np.unique(hits.term).tolist():
            if not (marks := self.of(hits.terms[number].text)):
                continue
            mine = np.flatnonzero(hits.term == number)
            for mark in marks:
                for at in mine[_coincide(mark, hits.start[mine], hits.end[mine])].tolist():
                    place = hits.utterances[int(hits.utterance[at])]
                    if place.recording == mark.recording and channel_number(place.channel) == _place(mark)[1]:
                        verdicts[at] = RIGHT if mark.right else WRONG
        return verdicts

    def rerank(self, hits: Hits, threshold: float = 0.5, rescorer: Any = None) -> Hits:
        """Marked hits get a score and probability of 1 or 0. The rest move towards the marks that they sound like.

        Give it a search's final hits. Terms with no marks stay as they are, and so do hits with no audio.
        Sounds are compared in the features of a model's acoustic `rescorer`, or else in MFCCs.
        """
        score, decision, verdicts = hits.score.copy(), hits.decision.copy(), self.verdicts(hits)
        probability = hits.probability.copy()
        for number in np.unique(hits.term).tolist():
            rest = np.flatnonzero((hits.term == number) & (verdicts == UNMARKED))
            marks = self.of(hits.terms[number].text)
            if marks and len(rest) and (snapshot := snapshot_of(hits)) and snapshot.audio:
                from kwsfst.confidence.acoustic.feedback import rerank

                heard = rerank(hits[rest], marks, rescorer, threshold)
                score[rest], decision[rest], probability[rest] = heard.score, heard.decision, heard.probability
        marked = verdicts != UNMARKED
        score[marked] = decision[marked] = probability[marked] = verdicts[marked] == RIGHT
        return hits.replace(score=score, decision=decision, probability=probability).ranked()

    def write_rttm(self, stream: TextIO) -> None:
        """The words of the right marks, as a reference. A phrase's time is shared among its words by their letters."""
        written: _ByTerm = {}
        # Longer phrases go last, and so keep their own times where a word was also marked alone.
        for mark in sorted((mark for mark in self if mark.right), key=lambda mark: mark.end - mark.start):
            words = (mark.words or mark.term).split()
            letters = np.cumsum([0, *map(len, words)])
            times = (mark.start + (mark.end - mark.start) * letters / letters[-1]).round(3).tolist()
            for word, start, end in zip(words, times, times[1:], strict=False):
                _apply(written, mark._replace(term=word, start=start, end=end))
        said = [word for places in written.values() for words in places.values() for word in words]
        for spoken in sorted(said, key=lambda word: (_place(word), word.start)):
            where = " ".join("_".join(name.split()) for name in _place(spoken))
            stream.write(f"LEXEME {where} {spoken.start:.3f} {spoken.end - spoken.start:.3f} {spoken.term} ")
            stream.write("lex <NA> <NA>\n")

    def write_jsonl(self, stream: TextIO) -> None:
        """A marks file with only the marks that stand."""
        stream.writelines(json.dumps(row) + "\n" for row in [_HEADER, *map(_as_json, self)])

    def _refresh(self) -> _ByTerm:
        with self._lock:
            stamp = _stamp(self.path)
            if stamp != self._stamp:
                self._by_term, self._appendable = _read(self.path) if stamp else ({}, False)
                self._stamp = stamp
            return self._by_term


def merge_marks(folder: Path, sources: Sequence[Path]) -> None:
    """Listeners' marks cannot be made again. Where two are of one place, the target's own wins."""
    theirs = [mark for source in sources for mark in Marks(source)]
    ours = list(Marks(folder)) if theirs else []
    if set(theirs) - set(ours):
        Marks(folder).add(theirs + ours)


def read_marks(path: str | PathLike[str]) -> Marks:
    """The marks of a file or an index. Unlike `Marks(path)`, it is an error if there is no such file."""
    if not os.path.exists(path):
        raise missing(path)
    marks = Marks(path)
    if not marks.path.exists():
        what = "the index has no marks yet. Make some with: kwsfst serve" if Path(path, MANIFEST).exists() else None
        raise InputError(what or f"the folder has no {MARKS_FILE}. Give a marks file or an index.", path)
    return marks


def _key(term: str) -> str:
    return " ".join(fold(term).split())


def _place(mark: Mark) -> tuple[str, str]:
    return mark.recording, channel_number(mark.channel)


def _coincide(mark: Mark, start: Any, end: Any) -> Any:
    """Whether spans share over half of the shorter, since another decode or tier gives slightly other times."""
    shared = np.minimum(mark.end, end) - np.maximum(mark.start, start)
    return shared + 1e-6 > 0.501 * np.minimum(mark.end - mark.start, end - start)


def _apply(by_term: _ByTerm, mark: Mark) -> None:
    marks = by_term.setdefault(_key(mark.term), {}).setdefault(_place(mark), [])
    marks[:] = [old for old in marks if old.end < mark.start or not _coincide(mark, old.start, old.end)]
    if mark.right is not None:
        marks.append(mark)


def _checked(row: Any) -> Mark:
    if not isinstance(row, dict) or (absent := {"term", "recording", "start", "end", "right"} - set(row)):
        lacks = f"This one has no {', '.join(sorted(absent))}" if isinstance(row, dict) else "This is not an object"
        raise InputError(f"a mark has a term, a recording, a start, an end and a verdict, right. {lacks}.")
    term, recording, start, end, right = (row[name] for name in ("term", "recording", "start", "end", "right"))
    channel, words = row.get("channel", "1"), row.get("words", "")
    channel = str(channel) if type(channel) is int else channel
    if not (all(isinstance(text, str) and text.strip() for text in (term, recording, channel)) and type(words) is str):
        raise InputError("a mark's term, recording and channel must be text, and not empty.")
    numeric = all(isinstance(time, int | float | np.number) and not isinstance(time, bool) for time in (start, end))
    if not (numeric and 0 <= start <= end < 1e9):
        raise InputError(f"a mark cannot run from {start!r} to {end!r}. Give seconds, the start first.")
    if not (right is None or isinstance(right, bool | np.bool_)):
        raise InputError(f"a mark's verdict is {right!r}. It must be true, false, or null to withdraw the mark.")
    start, end = round(float(start), 3), round(float(end), 3)
    term, words = " ".join(term.split()), " ".join(words.split())
    return Mark(term, recording, channel, start, end, None if right is None else bool(right), words)


def _as_json(mark: Mark) -> dict[str, Any]:
    return {name: value for name, value in mark._asdict().items() if value != ""}


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _write(path: Path, mode: str, rows: Iterable[dict[str, Any]]) -> None:
    with open(path, mode) as file:
        # In ASCII, so that names come back as they were, whatever decoding does to text.
        file.write("".join(json.dumps(row) + "\n" for row in rows).encode())
        file.flush()
        os.fsync(file.fileno())


def _read(path: Path) -> tuple[_ByTerm, bool]:
    data = read_bytes(path)
    text = decode(data, None, path)
    lines = numbered_lines(text)
    by_term: _ByTerm = {}
    for position, (number, line) in enumerate(lines):
        try:
            row = json.loads(line)
        except (ValueError, RecursionError):
            if position and position == len(lines) - 1 and text.endswith(line) and not line.endswith("}"):
                log.warning("%s, line %d: ignored a mark that was cut short while being saved.", path, number)
                break
            if position:
                raise InputError("malformed JSON. Each line must be one mark.", path, line=number) from None
            row = None
        if isinstance(row, dict) and row.get("format") == _HEADER["format"]:
            if (version := row.get("format_version")) != FORMAT_VERSION:
                cause = (
                    f"these marks have format version {version!r}, and this kwsfst reads {FORMAT_VERSION}. Upgrade it."
                )
                raise InputError(cause, path, line=number)
        elif not position:
            raise InputError(f"this is not a marks file, whose first line is {json.dumps(_HEADER)}.", path)
        else:
            try:
                _apply(by_term, _checked(row))
            except InputError as error:
                raise InputError(error.cause, path, line=number) from None
    return by_term, data.startswith(b'{"') and data.endswith(b"\n") and len(data) == path.stat().st_size
