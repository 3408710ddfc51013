"""Lattices as OpenFst's or k2's text, or as a `pynini.Fst`."""

import hashlib
import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.rows import Row, number
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.symbols import read_symbols
from kwsfst.formats.text import numbered_lines
from kwsfst.lattice.lattice import Finals, Lattice
from kwsfst.lattice.vocabulary import EPSILON, Vocabulary
from kwsfst.runtime.arrays import Array, Seconds

log = logging.getLogger(__name__)

K2_FRAME_SHIFT: Seconds = 0.04
OPENFST_FRAME_SHIFT: Seconds = 0.01
NOMINAL_WORD: Seconds = 0.3
# The most pairs of a state and a next word's start that are followed in a lattice of frames.
LARGEST_CLOSURE = 5_000_000

_EMPTY = ("0", "-1", EPSILON, "<epsilon>", "<blk>", "<blank>")
_INTEGER = re.compile(r"-?[0-9]{1,9}")
_ARC = re.compile(r"\d+\s+\d+\s+\S+(\s+\S+){0,2}")
_FINAL = re.compile(r"\d+(\s+([-+]?[\d.,]+([eE][-+]?\d+)?|Infinity))?")


def recognises(file: InputFile) -> bool:
    """Arcs and final states. A CTM may have numbers in the same places, but has no line of one or two fields."""
    lines = file.lines[:500]
    if not lines or not _ARC.fullmatch(lines[0]) or "," in lines[0]:
        return False
    arcs = [line.split() for line in lines if _ARC.fullmatch(line)]
    finals = sum(bool(_FINAL.fullmatch(line)) for line in lines)
    timed = all(len(arc) == 5 and re.fullmatch(r"\d*\.\d+", arc[2]) for arc in arcs)
    return len(arcs) + finals >= 0.9 * len(lines) and not timed


def read(file: InputFile) -> Iterator[Lattice]:
    text = file.text()
    rows = [(number, line.split()) for number, line in numbered_lines(text) if not line.startswith("#")]
    yield _lattice(rows, file.name, file.options, None, spaced="\t" not in text)


def from_pynini(fst: Any, name: str | None, options: ReadOptions) -> Lattice:
    """Words are the output labels, named by the FST's output symbols or else by `options.words`."""
    rows = []
    for state in sorted(fst.states(), key=lambda state: state != fst.start()):
        rows += [(state, arc.nextstate, arc.ilabel, arc.olabel, float(arc.weight)) for arc in fst.arcs(state)]
        rows.append((state, float(fst.final(state))))  # type: ignore[arg-type]
    name = name or "fst-" + hashlib.sha256(fst.write_to_string()).hexdigest()[:12]
    if fst.start() < 0:
        raise InputError("the FST is empty.", utterance=name)
    table, vocabulary = fst.output_symbols(), None
    if table is not None and not options.words:
        labels = sorted({row[3] for row in rows if len(row) == 5} - {0})
        vocabulary, numbers = Vocabulary([EPSILON, *map(table.find, labels)]), {0: 0}
        numbers |= {label: i for i, label in enumerate(labels, 1)}
        rows = [(*row[:3], numbers[row[3]], row[4]) if len(row) == 5 else row for row in rows]
    return _lattice([(0, [str(field) for field in row]) for row in rows], name, options, vocabulary)


def _is_acceptor(arcs: Sequence[list[str]], name: str) -> bool:
    """Four fields are either two labels, or a label and a weight."""
    widths = {len(arc) for arc in arcs}
    if widths != {4}:
        if {3, 5} <= widths:
            raise InputError("the FST mixes lines of three fields, as an acceptor has, with lines of five.")
        return 5 not in widths
    if all(arc[2] == arc[3] for arc in arcs) or not all(re.fullmatch(r"[-+.\deE]+|-?[iI]nf\w*", a[3]) for a in arcs):
        return False
    if not all(_INTEGER.fullmatch(arc[2]) and _INTEGER.fullmatch(arc[3]) for arc in arcs):
        return True
    if ends := [arc for arc in arcs if arc[2] == "-1"]:
        return any(arc[3] != "-1" for arc in ends)
    log.warning("%s: its lines of four integers are read as a transducer's, with no weights.", name)
    return False


def _state(field: str, line: int) -> int:
    if not _INTEGER.fullmatch(field) or field[0] == "-":
        raise InputError(f"{field[:20]!r} is not the number of a state.", line=line)
    return int(field)


def _weight(fields: list[str], sign: int, line: int) -> float:
    if not fields:
        return 0.0
    if fields[0].lower() in (("inf", "infinity") if sign > 0 else ("-inf", "-infinity")):
        return math.inf
    if "," in fields[0] or abs(weight := number(fields[0], "a weight", line=line)) > 1e30:
        raise InputError(f"a weight must be one finite number, not {fields[0][:40]!r}.", line=line)
    return sign * weight


def _labels(words: list[str], options: ReadOptions, vocabulary: Vocabulary | None) -> tuple[Vocabulary, Array]:
    if not all(_INTEGER.fullmatch(word) for word in words):
        return Vocabulary.encode(EPSILON if word == "<epsilon>" else word for word in words)
    if vocabulary is None:
        if options.words is None:
            raise InputError("the FST holds word ids. Pass their symbol table with --words.")
        vocabulary = read_symbols(options.words, options.encoding)
    return vocabulary, np.array([0 if word == "-1" else int(word) for word in words], np.int32)


def _lattice(
    rows: Sequence[Row], name: str, options: ReadOptions, vocabulary: Vocabulary | None, spaced: bool = False
) -> Lattice:
    """The fields were `spaced` if spaces split them, where fstprint has tabs."""
    for line, fields in rows:
        if len(fields) > 5:
            raise InputError("expected `from to input [output] [weight]`, or a final state.", line=line)
    arcs, ends = [row for row in rows if len(row[1]) > 2], [row for row in rows if len(row[1]) <= 2]
    if not arcs:
        raise InputError("the FST has no arcs.", utterance=name)
    word_at = 2 if _is_acceptor([fields for _, fields in arcs], name) else 3
    # k2 ends every path with the label -1, and writes scores where OpenFst has costs.
    k2 = any(fields[2] == "-1" for _, fields in arcs)
    sign = -1 if k2 else 1
    vocabulary, label = _labels([fields[word_at] for _, fields in arcs], options, vocabulary)
    sounded = np.array([fields[2] not in _EMPTY for _, fields in arcs])
    # With openfst=True, k2 writes costs and no -1. Its label 0 is still the blank, which takes a frame.
    k2 = k2 or (spaced and word_at == 3 and _has_blank_frames([fields for _, fields in arcs], ends))
    counted = np.array([fields[2] != "-1" if k2 else fields[2] not in _EMPTY[:4] for _, fields in arcs])
    of_frames = word_at == 3 and (counted & (label == 0)).any()
    if of_frames:
        shift = options.frame_shift or (K2_FRAME_SHIFT if k2 else OPENFST_FRAME_SHIFT)
        if options.frame_shift is None:
            log.warning("%s: frames are taken to be %g s apart. If they are not, pass --frame-shift.", name, shift)
    else:
        shift, counted = options.frame_shift or NOMINAL_WORD, label != 0
        log.warning("%s has no times. Its hits' times count %g s for each word, and are not real.", name, shift)
    scales = {key: getattr(options, key) for key in ("acoustic_scale", "lm_scale", "word_penalty")}
    weights = np.array([_weight(fields[word_at + 1 :], sign, line) for line, fields in arcs])
    lattice = Lattice.from_arcs(
        name,
        vocabulary,
        [_state(fields[0], line) for line, fields in arcs],
        [_state(fields[1], line) for line, fields in arcs],
        label,
        weights,
        # Until the words' spans are known, this column says which arcs are not blank.
        sounded if of_frames else 0,
        finals=Finals([_state(f[0], line) for line, f in ends], [_weight(f[1:], sign, line) for line, f in ends]),
        start=_state(rows[0][1][0], rows[0][0]),
        length=counted * shift,
        **{key: value for key, value in scales.items() if value is not None},
    )
    return _whole_words(lattice) if of_frames else lattice


def _has_blank_frames(arcs: Sequence[list[str]], ends: Sequence[Row]) -> bool:
    """k2 writes every weight, and ids alone. In its lattices every path to a state has the same number of arcs."""
    if not all(len(arc) == 5 and _INTEGER.fullmatch(arc[2]) for arc in arcs) or any(len(end) < 2 for _, end in ends):
        return False
    depth = {arcs[0][0]: 0}
    for source, target, *_ in arcs:
        if source not in depth or depth.setdefault(target, depth[source] + 1) != depth[source] + 1:
            return False
    return any(arc[2] == arc[3] == "0" for arc in arcs) and any(arc[2] != "0" == arc[3] for arc in arcs)


def _whole_words(frames: Lattice) -> Lattice:
    """Each word runs from its label's frame to the last frame that is not blank before the next word."""
    source, target, label, time = (c.tolist() for c in (frames.source, frames.target, frames.label, frames.time))
    scale = frames.acoustic_scale or 1.0
    cost, sounded, last = (frames.acoustic * np.float64(scale)).tolist(), frames.graph.tolist(), frames.num_states - 1
    # From each state, without passing a word: the states where words start, at what cost, and when sound last ends.
    onward: dict[int, dict[int, tuple[float, float]]] = defaultdict(dict, {last: {last: (0.0, -1.0)}})
    words: dict[tuple[int, int, float, int], float] = {}
    steps = 0
    for arc in reversed(range(len(source))):
        here, ahead = onward[source[arc]], onward[target[arc]]
        if (steps := steps + len(ahead)) > LARGEST_CLOSURE:
            raise InputError("the lattice is too dense to find its words' times. Prune it, or remove its epsilons.")
        if label[arc]:
            here[source[arc]] = (0.0, -1.0)
        for state, (rest, end) in ahead.items():
            total, end = cost[arc] + rest, max(end, time[target[arc]] if sounded[arc] or label[arc] else -1.0)
            if label[arc]:
                key = source[arc], label[arc], end, state
                words[key] = _plus(words.get(key, math.inf), total)
            else:
                other, its_end = here.get(state, (math.inf, end))
                here[state] = _plus(other, total), end if total < other else its_end
    start = len(time)
    arcs = [(start, state, 0, rest) for state, (rest, _) in onward[0].items()]
    time.append(0.0)
    for (begin, word, end, state), total in words.items():
        arcs += [(begin, len(time), word, total), (len(time), state, 0, 0.0)]
        time.append(end)
    source, target, label, cost = zip(*arcs, strict=True)
    scales: dict[str, Any] = {key: getattr(frames, key) for key in ("acoustic_scale", "lm_scale", "word_penalty")}
    columns = source, target, label, np.array(cost) / scale, 0
    return Lattice.from_arcs(
        frames.utterance, frames.vocabulary, *columns, finals=Finals([last]), start=start, time=time, **scales
    )


def _plus(a: float, b: float) -> float:
    return min(a, b) - math.log1p(math.exp(-abs(a - b)))
