"""OpenFst's binary form of a vector FST, written from arrays: its Python binding adds one arc a call."""

import struct
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError, require
from kwsfst.formats.text import open_binary
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.output import replacing

_MAGIC, _VERSION = 0x7EB2FDD6, 2
_EXPANDED_AND_MUTABLE = 3


class Arcs(NamedTuple):
    source: Array
    target: Array
    reads: Array
    writes: Array
    cost: Array


def arcs(source: Any, target: Any, reads: Any, writes: Any, cost: Any) -> Arcs:
    """The arcs that these columns broadcast to, less those of infinite cost."""
    columns = np.broadcast_arrays(source, target, reads, writes, cost)
    possible, types = columns[4] < np.inf, (np.int32,) * 4 + (np.float32,)
    return Arcs(*(column[possible].astype(kind) for column, kind in zip(columns, types, strict=True)))


def make_fst(parts: Sequence[Arcs], final: Array, inputs: Mapping[str, int], outputs: Mapping[str, int]) -> Any:
    """A trimmed `pynini.Fst` in the log semiring, which starts in state 0. `final` marks the final states."""
    pynini = require("pynini")
    source, target, reads, writes, cost = (np.concatenate(column) for column in zip(*parts, strict=True))
    data = vector_fst_bytes(source, target, reads, writes, cost, np.where(final, 0, np.inf), "log")
    tables = pynini.SymbolTable(), pynini.SymbolTable()
    for table, symbols in zip(tables, (inputs, outputs), strict=True):
        for symbol, label in symbols.items():
            # A table in text form is split at white space.
            table.add_symbol(symbol.replace(" ", "%20").replace("\t", "%09"), label)
    fst = pynini.Fst.read_from_string(data).connect().arcsort("ilabel")
    return fst.set_input_symbols(tables[0]).set_output_symbols(tables[1])


def write_fst(fst: Any, path: Path) -> Path:
    """Write an FST, with its tables beside it as .isyms and .osyms. In a folder it is named index.fst."""
    if path.is_dir() or not path.suffix:
        path.mkdir(parents=True, exist_ok=True)
        path = path / "index.fst"
    with ExitStack() as files:
        # None of the three is replaced until all are written.
        contents = {path: fst.write_to_string()}
        for suffix, symbols in ((".isyms", fst.input_symbols()), (".osyms", fst.output_symbols())):
            contents[path.with_suffix(suffix)] = "".join(f"{name}\t{label}\n" for label, name in symbols).encode()
        for name, content in contents.items():
            file = files.enter_context(replacing(name))
            file.write(content)
            file.flush()
    return path


def vector_fst_bytes(
    source: Array, target: Array, reads: Array, writes: Array, cost: Array, final: Array, arc_type: str
) -> bytes:
    """The FST that starts in state 0 and has one `final` cost for each state. `arc_type` is "standard" or "log"."""
    counts = np.bincount(source, minlength=len(final))
    # A state is its final weight and a 64-bit count of arcs; then each arc is two labels, a weight and a target.
    state_at = 3 * np.arange(len(final)) + 4 * (np.cumsum(counts) - counts)
    words = np.zeros(3 * len(final) + 4 * len(source), "<i4")
    words[state_at], words[state_at + 1] = final.astype("<f4").view("<i4"), counts
    order = np.argsort(source, kind="stable")
    arc_at = 3 * (source[order].astype(np.int64) + 1) + 4 * np.arange(len(source))
    for field, column in enumerate((reads, writes, cost.astype("<f4").view("<i4"), target)):
        words[arc_at + field] = column[order]
    names = b"".join(struct.pack("<i", len(name)) + name for name in (b"vector", arc_type.encode()))
    sizes = struct.pack("<iiQqqq", _VERSION, 0, _EXPANDED_AND_MUTABLE, 0, len(final), len(source))
    return struct.pack("<i", _MAGIC) + names + sizes + words.tobytes()


def is_fst(path: Path) -> bool:
    with open_binary(path) as file:
        return file.read(4) == struct.pack("<i", _MAGIC)


def read_fst(path: Path) -> Any:
    """A binary FST file, as a `pynini.Fst`."""
    pynini, data = require("pynini"), path.read_bytes()
    try:
        if data[:4] == struct.pack("<i", _MAGIC):
            return pynini.Fst.read_from_string(data)
    except (pynini.FstIOError, MemoryError, ValueError) as error:
        raise InputError("this FST is damaged, or has a kind of arc that Pynini lacks.", path) from error
    raise InputError("this is not a binary OpenFst file. Make one with fstcompile.", path)
