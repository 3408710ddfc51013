"""HTK's Standard Lattice Format, as HTK, SRILM, the Sphinx decoders and Kaldi's converters write it."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats import slf_scan as column
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.rows import number
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.text import decode, read_bytes
from kwsfst.lattice.lattice import Finals, Lattice, PhoneTimes
from kwsfst.lattice.vocabulary import EPSILON, SILENCE, Vocabulary
from kwsfst.runtime.arrays import Array

log = logging.getLogger(__name__)

# PocketSphinx computes its posteriors at this scale, and does not write it down.
SPHINX_ACOUSTIC_SCALE = 0.05
# Where node times are starts, nothing says when the last word ends.
_LAST_WORD_SECONDS = 0.3
_BACKWARD_SECONDS = 0.1

_FIELD = re.compile(r"""\b(\w+)=\s*("(?:\\.|[^"\\])*"|(?:\\.|[^\s\\])*)""")
_SHORT = {"V": "VERSION", "U": "UTTERANCE", "S": "SUBLAT", "NODES": "N", "LINKS": "L"}
_FEATURE_FILE = re.compile(r"(?i)\.(plp|mfc|mfcc|fbk|fea|feat|htk|wav|sph|raw|flac|lat|slf)$")


@dataclass
class _Section:
    """One lattice of a file: its header, and its rows of the table."""

    header: dict[str, str] = field(default_factory=dict)
    rows: slice = field(default_factory=lambda: slice(0, 0))

    def number(self, name: str, default: float) -> float:
        return number(self.header[name], f"{name}=") if name in self.header else default


def recognises(file: InputFile) -> bool:
    return file.begins(r"^(VERSION|V|UTTERANCE)=\S|^(N|NODES)=\s*\d+\s+(L|LINKS)=|^[IJ]=\s*\d+\s+\w+=")


def read(file: InputFile) -> Iterator[Lattice | InputError]:
    return parse(read_bytes(file.path), file.path, file.options, unnamed=file.name)


def parse(
    data: bytes, path: Path, options: ReadOptions, floor: float = 0.0, unnamed: str = "lattice"
) -> Iterator[Lattice | InputError]:
    """The lattices in a file's bytes, less any links whose stated posterior is below `floor`."""
    if not data.isascii() or b"\r" in data or b"\0" in data or data.endswith(b"\x1a"):
        data = decode(data, options.encoding, path).encode()
    data += b"" if data.endswith(b"\n") else b"\n"
    table = column.Table.for_text(data)
    sections = _scan(data, table, path)
    writer = _writer(data[:4096], sections[0].header)
    texts = _unescape([data[a:b] for a, b in table.spans[: table.used[1]].tolist()], writer, options, path)
    for count, section in enumerate(sections, 1):
        name = _FEATURE_FILE.sub("", re.split(r"[/\\]", section.header.get("UTTERANCE", ""))[-1])
        # Sphinx-4 calls every utterance "test".
        if not name or (name, writer) == ("test", "sphinx4"):
            name = unnamed + (f"-{count}" if len(sections) > 1 else "")
        try:
            with np.errstate(all="ignore"):
                lattice = _Graph(section, table.values[section.rows], texts, writer).lattice(name, options, floor)
        except InputError as error:
            yield error.at(path, name)
        else:
            yield lattice


def _scan(data: bytes, table: column.Table, path: Path) -> list[_Section]:
    sections, at, array = [_Section()], 0, np.frombuffer(data, np.uint8)
    while True:
        first = int(table.used[0])
        at, fault = column.scan(array, at, table)
        if table.used[0] > first:
            sections[-1].rows = slice(first, int(table.used[0]))
        if at == len(data):
            return sections
        end = data.index(b"\n", at)
        line, where = data[at:end].decode(errors="replace")[:10_000], int(table.used[2]) + 1
        if fault or not (_FIELD.match(line) or line.strip() == "."):
            cause = f"cannot read {line[:40].strip()!r}: SLF has fields such as t=0.25, whose numbers are finite."
            raise InputError(cause, path, line=where)
        fields = {_SHORT.get(name, name): value.strip('"') for name, value in _FIELD.findall(line)}
        if "SUBLAT" in fields:
            raise InputError("sub-lattices belong to grammars, not to a recogniser's output.", path, line=where)
        if fields and sections[-1].rows.stop:
            sections.append(_Section())
        sections[-1].header.update(fields)
        at = end


def _writer(start: bytes, header: dict[str, str]) -> str:
    if b"by PocketSphinx" in start or ("start" in header and "lmscale" not in header and b"W=!SENT_" in start):
        return "pocketsphinx"
    if b"by Sphinx-III" in start:
        return "sphinx3"
    if b"# Size line." in start or (header.get("base") == "1.0001" and b"NODES=" in start and "start" in header):
        return "sphinx4"
    return "htk"


def _unescape(texts: list[bytes], writer: str, options: ReadOptions, path: Path) -> list[str]:
    """HTK quotes strings, and writes the bytes of other alphabets as octal escapes. Sphinx does neither."""
    if writer == "htk":
        texts = [text[1:-1] if len(text) > 2 and text[0] == text[-1] in b"\"'" else text for text in texts]

    def byte(match: re.Match[bytes]) -> bytes:
        return bytes([max(int(match[1], 8), 32)]) if len(match[1]) == 3 else match[1]

    joined = re.sub(rb"\\([0-3][0-7][0-7]|.)", byte, b"\n".join([b"", *texts, b""]))
    words = [word.strip() for word in decode(joined, options.encoding, path).split("\n")[1:-1]]
    if len(words) != len(texts):
        raise InputError("the words are not in the encoding of the rest of the file. Check --encoding.", path)
    if writer != "htk":
        words = [re.sub(r"^\+\+\w+\+\+$", "<noise>", re.sub(r"(?<=.)\(\d+\)$", "", word)) for word in words]
    return words


class _Graph:
    """One lattice's nodes and links, checked, with links' ends as rows of `nodes`."""

    def __init__(self, section: _Section, rows: Array, texts: list[str], writer: str) -> None:
        self.section, self.texts, self.writer = section, texts, writer
        is_node = np.isnan(rows[:, column.LINK])
        count = int(is_node.sum())
        self.nodes, self.links = (
            (rows[:count], rows[count:]) if is_node[:count].all() else (rows[is_node], rows[~is_node])
        )
        stated = section.number("N", 0), section.number("L", 0)
        if len(self.nodes) < stated[0] or len(self.links) < stated[1] or not len(self.nodes):
            raise InputError(
                f"the header promises {stated[0]:.0f} nodes and {stated[1]:.0f} links, but there are "
                f"{len(self.nodes)} and {len(self.links)}. Is the file cut short?"
            )
        self.nodes = self.nodes[self.nodes[:, column.NODE].argsort(kind="stable")]
        self.ids = self.nodes[:, column.NODE].copy()
        self._refuse(self.nodes[1:], self.ids[1:] == self.ids[:-1], "this node's number is used twice.")
        self.time = self.nodes[:, column.TIME] * section.number("tscale", 1)
        self._refuse(self.nodes, np.isnan(self.time), "this node has no time (t=), so its words cannot be placed.")
        self.source, self.target = self._rows(self.links[:, column.START]), self._rows(self.links[:, column.END])
        self._refuse(self.links, (self.source < 0) | (self.target < 0), "this link's S= or E= is not a node.")
        self._even_out_times()
        base = section.number("base", math.e)
        if base < 0 or base == 1:
            raise InputError(f"base={base:g} is not a base of logarithms.")
        self.log_base = math.log(base) if base else None

    @staticmethod
    def _refuse(rows: Array, bad: Array, cause: str) -> None:
        if bad.any():
            raise InputError(cause, line=int(rows[bad.argmax(), column.LINE]))

    def _even_out_times(self) -> None:
        """Sphinx-4 merges nodes of nearly the same time, which can make a link run backwards by a frame."""
        for _ in range(5):
            early = self.time[self.source] - self.time[self.target]
            if not 0 < early.max(initial=0) <= _BACKWARD_SECONDS:
                return
            np.maximum.at(self.time, self.target[early > 0], self.time[self.source[early > 0]])

    def _rows(self, ids: Array) -> Array:
        dense = self.ids[0] == 0 and self.ids[-1] == len(self.ids) - 1
        rows = (ids.astype(np.int64) if dense else self.ids.searchsorted(ids)).clip(0, len(self.ids) - 1)
        return np.where(self.ids[rows] == ids, rows, -1)

    def _ends(self, name: str, linked: Array, sign: int) -> Array:
        """The stated start or end; or else the outermost nodes with no links beyond them. The rest are dead ends."""
        if name in self.section.header:
            rows = self._rows(np.array([self.section.number(name, 0)]))
            if rows[0] < 0:
                raise InputError(f"{name}={self.section.header[name]} is not a node.")
            return rows
        free = np.bincount(linked, minlength=len(self.ids)) == 0
        used = np.bincount(np.append(self.source, self.target), minlength=len(self.ids)) > 0
        rows = np.flatnonzero(free & used if used.any() else free)
        if not len(rows):
            raise InputError("the lattice has a cycle.")
        return rows[sign * self.time[rows] >= (sign * self.time[rows]).max() - 1e-6]

    def _field(self, which: int, owner: Array) -> Array:
        """Each link's own value, or else that of the node that holds its word."""
        own, shared = self.links[:, which].copy(), self.nodes[:, which]
        return own if np.isnan(shared).all() else np.where(np.isnan(own), shared[owner], own)

    def _cost(self, which: int, owner: Array) -> Array | None:
        values = self._field(which, owner)
        absent = np.isnan(values)
        if absent.all():
            return None
        return np.where(absent, 0, -np.log(values) if self.log_base is None else -self.log_base * values)

    def _stated_posteriors(self, starts: Array, trusted: bool) -> Array | None:
        """`p=`, read as probabilities, logs or negated logs: whichever sums to one over the start's links."""
        p = self.links[:, column.POSTERIOR].copy()
        if not len(p) or np.isnan(p).any():
            return None
        first = np.isin(self.source, starts)
        readings = [p] if p.min() >= 0 else []
        for reading in (*readings, *(np.exp(p * scale) for scale in (self.log_base or 1, 1, math.log(10), -1))):
            total = reading[first].sum()
            if reading.max() < 1.5 and (0.9 < total < 1.1 or (trusted and 0 < total < 1.1 and reading is p)):
                return reading
        return None

    def lattice(self, name: str, options: ReadOptions, floor: float) -> Lattice:
        starts, ends = self._ends("start", self.target, -1), self._ends("end", self.source, 1)
        word_starts = (
            options.node_times or ("start" if self.writer in ("pocketsphinx", "sphinx4") else "end")
        ) == "start"
        owner = self.source if word_starts else self.target
        # An arc is added before each start and after each end, for the word that has no link of its own.
        before, after = np.full(len(starts), np.nan), np.full(len(ends), np.nan)
        if np.isnan(self.links[:, column.WORD]).all():
            words = self.nodes[:, column.WORD]
            before, after = (before, words[ends]) if word_starts else (words[starts], after)
        texts = np.nan_to_num(np.concatenate([before, self._field(column.WORD, owner), after]), nan=-1).astype(np.int64)
        present = np.flatnonzero(np.bincount(texts[texts >= 0]))
        vocabulary, labels = Vocabulary.encode(
            EPSILON if self.texts[i] in ("!NULL", "") else self.texts[i] for i in present.tolist()
        )
        label_of = np.zeros(texts.max() + 2, np.int32)
        label_of[present] = labels
        label, silent = label_of[texts], vocabulary.kinds(options.unit) == SILENCE

        acoustic, graph, scale, penalty = self._weights(owner, starts, name, options, floor)
        if options.word_penalty is None and penalty:
            # HTK charges its penalty for silences too.
            own = label[len(starts) : -len(ends)]
            graph = graph + penalty * (silent[own] & (own > 0))
        first, last = len(self.ids), len(self.ids) + 1
        finish = self.time[ends].max() + _LAST_WORD_SECONDS * (not silent[label[-len(ends) :]].all())
        padding = len(starts), len(ends)
        return Lattice.from_arcs(
            name,
            vocabulary,
            np.concatenate([np.full(len(starts), first), self.source, ends]),
            np.concatenate([starts, self.target, np.full(len(ends), last)]),
            label,
            np.pad(acoustic, padding),
            np.pad(graph, padding),
            finals=Finals([last]),
            start=first,
            time=np.append(self.time, [0, finish]),
            phones=self._phones(
                np.pad(np.nan_to_num(self._field(column.PHONES, owner), nan=-1), padding, constant_values=-1)
            ),
            acoustic_scale=scale if options.acoustic_scale is None else options.acoustic_scale,
            lm_scale=1.0 if options.lm_scale is None else options.lm_scale,
            word_penalty=penalty if options.word_penalty is None else options.word_penalty,
            unit=options.unit,
        )

    def _weights(
        self, owner: Array, starts: Array, name: str, options: ReadOptions, floor: float
    ) -> tuple[Array, Array, float, float]:
        """Acoustic and graph costs, the acoustic scale and the word penalty, all relative to the language model."""
        section, zeros = self.section, np.zeros(len(self.links))
        lm_weight = section.number("lmscale", 1) or 1
        scale = section.number("acscale", 1) / lm_weight
        if lm_weight < 0 or scale < 0:
            raise InputError("lmscale= and acscale= cannot be negative.")
        acoustic, graph = self._cost(column.ACOUSTIC, owner), self._cost(column.LANGUAGE, owner)
        acoustic = zeros if acoustic is None else acoustic
        graph = self._cost(column.NGRAM, owner) if graph is None else graph
        if self.writer == "pocketsphinx":
            scale = SPHINX_ACOUSTIC_SCALE
        rescaled = (options.acoustic_scale, options.lm_scale, options.word_penalty) != (None, None, None)
        p = None if rescaled and graph is not None else self._stated_posteriors(starts, graph is None)
        if p is not None:
            if self.writer != "pocketsphinx" and options.acoustic_scale is not None:
                scale = options.acoustic_scale
            given_source = np.where(p >= max(floor, 1e-300), p / np.bincount(self.source, p)[self.source], 0)
            return acoustic, np.where(np.isinf(acoustic), np.inf, -np.log(given_source) - scale * acoustic), scale, 0.0
        if graph is None:
            if acoustic.any():
                log.warning("%s has no language scores or usable posteriors: only its acoustic scores count.", name)
            graph = zeros
        if (pronunciation := self._cost(column.PRONUNCIATION, owner)) is not None:
            graph = graph + pronunciation * section.number("prscale", 1) / lm_weight
        penalty = section.number("wdpenalty", 0)
        # Sphinx-3 writes its penalty as a probability.
        if self.writer == "sphinx3" or self.log_base is None:
            return acoustic, graph, scale, -math.log(penalty) / lm_weight if penalty > 0 else 0.0
        return acoustic, graph, scale, -penalty * self.log_base / lm_weight

    def _phones(self, rows: Array) -> PhoneTimes | None:
        """`d=:phone,seconds,score:...`, without the phones' contexts. Divisions with no times are of no use."""
        if rows.max() < 0:
            return None
        distinct, inverse = np.unique(rows.astype(np.int64), return_inverse=True)
        divisions = [
            [part.split(",") for part in self.texts[row].split(":") if part] if row >= 0 else [] for row in distinct
        ]
        parts = [part for division in divisions for part in division]
        if not parts or min(map(len, parts)) < 2:
            return None
        vocabulary, label = Vocabulary.encode(
            part[0].split("-")[-1].split("+")[0] or part[0] or "sil" for part in parts
        )
        length = np.array([number(part[1], "a duration in d=") for part in parts], np.float32)
        scores = [number(part[2], "a score in d=") for part in parts] if min(map(len, parts)) > 2 else []
        if not (0 <= length.min() and length.max() < 1e6):
            raise InputError("a duration in d= is negative, or too long.")
        first = np.cumsum([0, *map(len, divisions)]).astype(np.int32)
        acoustic = np.array(scores, np.float32) * np.float32(-(self.log_base or 1))
        return PhoneTimes(
            vocabulary, first, label, length * np.float32(self.section.number("tscale", 1)), acoustic
        ).take(inverse)
