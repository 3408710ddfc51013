"""Grammars that rewrite what is typed into what is said: the built-in ones, and users' own."""

import math
import runpy
from functools import cache, lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from kwsfst.errors import InputError, require

GrammarSource: TypeAlias = "str | PathLike[str] | Grammar | Any"

MAX_REWRITES = 16
_FAR_MAGIC = (0x7EB2F35C, 0x00564D9C)  # OpenFst's sorted table and list archives
_FST_MAGIC = 0x7EB2FDD6


@cache
def folder() -> Path:
    """Where grammars/ is: beside the package in a checkout, and inside it in a wheel."""
    package = Path(__file__).resolve().parent.parent
    return package / "grammars" if (package / "grammars").is_dir() else package.parent / "grammars"


@cache
def table(name: str) -> list[list[str]]:
    """The rows of a tab-separated file of grammars/."""
    lines = (folder() / name).read_text(encoding="utf-8").splitlines()
    return [line.split("\t") for line in lines if line and not line.startswith("#")]


@cache
def built_in(name: str, inverse: bool = False) -> "Grammar":
    """The transducer that `grammars/NAME.py` builds, or its inverse, from spoken to written."""
    return Grammar([_built(name).copy().invert() if inverse else _built(name)])


@cache
def _built(name: str) -> Any:
    require("pynini")
    return runpy.run_path(str(folder() / f"{name}.py"))["build"]()


class Grammar:
    """Transducers from written text to spoken words. Each is tried by itself."""

    def __init__(self, fsts: list[Any]) -> None:
        self._rules = [_prepared(fst) for fst in fsts]
        self.rewrite = lru_cache(maxsize=4096)(self._rewrite)

    @classmethod
    def of(cls, source: GrammarSource) -> "Grammar":
        """The grammar in a FAR or FST file, or of a pynini.Fst."""
        if isinstance(source, Grammar):
            return source
        if not isinstance(source, str | PathLike):
            return cls([source])
        path = Path(source)
        if not path.is_file():
            raise InputError("no such grammar file.", path)
        return _read(path.resolve(), path.stat().st_mtime_ns)

    def _rewrite(self, text: str) -> tuple[tuple[str, float], ...]:
        """The text's best rewrites, each with the weight exp(-cost)."""
        pynini = require("pynini")
        found: dict[str, float] = {}
        for rule, reads, writes in self._rules:
            if not isinstance(reads, str) and not all(reads.member(word) for word in text.split()):
                continue
            typed = pynini.accep(pynini.escape(text) if isinstance(reads, str) else text, token_type=reads)
            outputs = pynini.compose(typed, rule).project("output").rmepsilon()
            if outputs.num_states():
                best = pynini.shortestpath(outputs, nshortest=MAX_REWRITES, unique=True, nstate=10_000)
                try:
                    for _, spoken, cost in best.paths(output_token_type=writes).items():
                        if spoken := " ".join(spoken.split()):
                            found[spoken] = max(found.get(spoken, 0.0), math.exp(-max(float(cost), 0.0)))
                except UnicodeDecodeError:
                    continue
        return tuple(sorted(found.items(), key=lambda pair: (-pair[1], len(pair[0]), pair[0]))[:MAX_REWRITES])


def as_pynini(fst: Any) -> Any:
    """A private copy of a pynini or pywrapfst FST."""
    pynini, pywrapfst = require("pynini"), require("pywrapfst")
    if isinstance(fst, pynini.Fst):
        return fst.copy()
    if isinstance(fst, pywrapfst.Fst):
        return pynini.Fst.from_pywrapfst(pywrapfst.convert(fst, "vector"))
    raise InputError(f"expected a pynini.Fst or pywrapfst.Fst, not {type(fst).__name__}.")


def _prepared(source: Any) -> tuple[Any, Any, Any]:
    """The rule sorted for composition, and the token types of its two sides."""
    pynini = require("pynini")
    fst = as_pynini(source)
    if fst.arc_type() != "standard":
        fst = pynini.arcmap(fst, map_type="to_std")
    arcs = [arc for state in fst.states() for arc in fst.arcs(state)]
    if fst.properties(pynini.CYCLIC, True) == pynini.CYCLIC and any(float(arc.weight) < 0 for arc in arcs):
        raise InputError("the grammar has cycles and negative costs, so it may have no best path. Use costs from 0.")
    wide = any(255 < max(arc.ilabel, arc.olabel) < 0xF0000 for arc in arcs)
    reads, writes = [
        symbols.copy() if symbols and not is_character_table(symbols) else "utf8" if wide else "byte"
        for symbols in (fst.input_symbols(), fst.output_symbols())
    ]
    return fst.set_input_symbols(None).set_output_symbols(None).arcsort("ilabel"), reads, writes


def is_character_table(symbols: Any) -> bool:
    """Thrax and older Pynini attach tables that only name bytes or code points."""
    return symbols.name() in ("**Byte symbols", "**UTF8 symbols")


@lru_cache(maxsize=8)
def _read(path: Path, _modified: int) -> Grammar:
    pynini = require("pynini")
    with open(path, "rb") as file:
        magic = int.from_bytes(file.read(4), "little")
    remedy = "Write one with pynini.Far(path, 'w') or farcreate."
    if magic not in (*_FAR_MAGIC, _FST_MAGIC):
        raise InputError(f"this is not an OpenFst archive (FAR) or FST. {remedy}", path)
    try:
        if magic == _FST_MAGIC:
            fsts = [pynini.Fst.read(str(path))]
        else:
            fsts = [fst for key, fst in pynini.Far(str(path)) if not key.startswith("*")]
        if not fsts:
            raise InputError(f"this archive holds no FST. {remedy}")
        return Grammar(fsts)
    except (pynini.FstIOError, pynini.FstOpError, pynini.FstArgError) as error:
        raise InputError(f"OpenFst cannot read this grammar ({error}). {remedy}", path) from error
    except InputError as error:
        raise error.at(path) from None
