"""Listeners' marks follow a recording to its new name."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from kwsfst.confidence.marks import Marks


@contextmanager
def marks_following(index: Path, names: Mapping[str, str]) -> Iterator[None]:
    """For the commit that renames recordings. Marks are not part of it, so they have both names while it runs."""
    names = {old: new for old, new in names.items() if old != new}
    if not names:
        yield
        return
    marks = Marks(index)
    old = [mark for mark in marks if mark.recording in names]
    new = [mark._replace(recording=names[mark.recording]) for mark in old]
    # Where two recordings swap names, a copy would be taken for the other's.
    marks.add(mark for mark in new if mark.recording not in names)
    yield
    marks.add([*(mark._replace(right=None) for mark in old), *new])
