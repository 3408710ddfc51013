"""A transcript's words as written, and its speakers by turn, as columns of an utterance's record."""

from collections.abc import Iterable, Mapping

import numpy as np

from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.transcribed import within_of, written_of
from kwsfst.runtime.arrays import Array
from kwsfst.values.transcript import Written

COLUMNS = ("written_text", "written_start", "written_end", "turn_first_word", "turn_speaker")


def columns_of(lattice: Lattice) -> dict[str, Array]:
    """Times are in milliseconds. A transcript that names no speakers has no `turn_speaker`."""
    columns = within_column(within_of(lattice))
    if written := written_of(lattice):
        columns["written_text"] = _lines(written.text)
        columns["written_start"] = np.rint(written.start * 1000).astype(np.int32)
        columns["written_end"] = np.rint(written.end * 1000).astype(np.int32)
        columns["turn_first_word"] = written.first.astype(np.int32)
        if any(written.speakers):
            columns["turn_speaker"] = _lines(written.speakers)
    return columns


def words_in(columns: Mapping[str, Array]) -> Written | None:
    if "written_text" not in columns:
        return None
    first = columns["turn_first_word"].copy()
    speakers = _texts(columns["turn_speaker"]) if "turn_speaker" in columns else [""] * len(first)
    start, end = columns["written_start"] / 1000, columns["written_end"] / 1000
    return Written(_texts(columns["written_text"]), start, end, first, speakers)


def turns_in(columns: Mapping[str, Array]) -> tuple[Array, list[str]]:
    """When each turn begins, and its speaker."""
    if "turn_speaker" not in columns:
        return np.empty(0), []
    return columns["written_start"][columns["turn_first_word"]] / 1000, _texts(columns["turn_speaker"])


def within_column(utterance: str) -> dict[str, Array]:
    return {"within": _lines([utterance])} if utterance else {}


def within_in(columns: Mapping[str, Array]) -> str:
    return _texts(columns["within"])[0] if "within" in columns else ""


def _lines(texts: Iterable[str]) -> Array:
    return np.frombuffer(("\0".join(texts) + "\0").encode("utf-8", "surrogateescape"), np.uint8)


def _texts(column: Array) -> list[str]:
    return column.tobytes().decode("utf-8", "surrogateescape").split("\0")[:-1]
