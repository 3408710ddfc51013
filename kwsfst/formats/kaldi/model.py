"""The transition model, with which every kind of final.mdl begins: GMM, SGMM, nnet, nnet3 and chain."""

from pathlib import Path
from typing import TypeAlias

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.kaldi.stream import Stream
from kwsfst.formats.kaldi.tables import BINARY, binary_integer, binary_numbers
from kwsfst.formats.text import open_binary
from kwsfst.lattice.transitions import Transitions
from kwsfst.runtime.arrays import Array

# For each phone, for each state of its HMM, the states that its transitions lead to.
_Topology: TypeAlias = dict[int, list[list[int]]]
LARGEST_PHONE = 1_000_000
_MOST_IDS = 5_000_000
_DAMAGED = "the transition model is damaged. Copy it again."


def read_transitions(path: Path) -> Transitions:
    """What each transition id means. The acoustic model that follows is not read."""
    try:
        with open_binary(path) as file:
            stream = Stream(file)
            binary = stream.skip(BINARY)
            if stream.peek(64).split()[:2] != [b"<TransitionModel>", b"<Topology>"]:
                raise InputError("this is not a Kaldi model with a transition model. Pass final.mdl, not final.raw.")
            _token(stream), _token(stream)
            topology = _binary_topology(stream) if binary else _text_topology(stream)
            return _number_transitions(topology, _states(stream, binary))
    except InputError as error:
        raise error.at(path) from None


def _token(stream: Stream) -> bytes:
    token = stream.token()
    stream.take(1)
    return token


def _text_integer(token: bytes) -> int:
    if not (token.isdigit() and len(token) < 10):
        raise InputError(_DAMAGED)
    return int(token)


def _count(count: int) -> int:
    if not 0 <= count <= LARGEST_PHONE:
        raise InputError(_DAMAGED)
    return count


def _binary_topology(stream: Stream) -> _Topology:
    phones, entry_of = (np.frombuffer(stream.take(4 * _count(binary_integer(stream))), "<i4") for _ in range(2))
    count, pdf_classes = binary_integer(stream), 1
    # Chain topologies are marked by -1, and give a state's self-loop a pdf class of its own.
    if count == -1:
        count, pdf_classes = binary_integer(stream), 2
    entries: list[list[list[int]]] = []
    for _ in range(_count(count)):
        entries.append([])
        for _ in range(_count(binary_integer(stream))):
            binary_numbers(stream, pdf_classes, "i")
            entries[-1].append([])
            for _ in range(_count(binary_integer(stream))):
                entries[-1][-1].append(binary_integer(stream))
                binary_numbers(stream, 1)
    if _token(stream) != b"</Topology>" or entry_of.max(initial=-1) >= len(entries):
        raise InputError(_DAMAGED)
    return {phone: entries[entry] for phone, entry in enumerate(entry_of.tolist()) if entry >= 0}


def _text_topology(stream: Stream) -> _Topology:
    topology: _Topology = {}
    states: list[list[int]] = []
    for _ in range(LARGEST_PHONE):
        token = _token(stream)
        if token == b"</Topology>":
            return topology
        if token == b"<ForPhones>":
            states = []
            while (token := _token(stream)) != b"</ForPhones>":
                topology[_count(_text_integer(token))] = states
        elif token == b"<State>":
            states.append([])
        elif token == b"<Transition>" and states:
            states[-1].append(_text_integer(_token(stream)))
    raise InputError(_DAMAGED)


def _states(stream: Stream, binary: bool) -> Array:
    """The phone and the HMM state of each transition state."""
    opening = _token(stream)
    width = {b"<Triples>": 3, b"<Tuples>": 4}.get(opening)
    if width is None:
        raise InputError(_DAMAGED)
    if binary:
        numbers = binary_numbers(stream, width * _count(binary_integer(stream)), "i")
    else:
        count = _count(_text_integer(_token(stream)))
        numbers = np.array([_text_integer(_token(stream)) for _ in range(width * count)])
    if _token(stream) != b"</" + opening[1:] or not len(numbers):
        raise InputError(_DAMAGED)
    return numbers.reshape(-1, width)[:, :2]


def _number_transitions(topology: _Topology, states: Array) -> Transitions:
    """Ids count from 1, through each transition state's transitions in turn."""
    rows = [(0, 0, False, False)]
    for state, (phone, hmm_state) in enumerate(states.tolist(), 1):
        hmm = topology.get(phone, [])
        if not 0 <= hmm_state < len(hmm) or phone == 0 or len(rows) > _MOST_IDS:
            raise InputError(_DAMAGED)
        rows += [(phone, state, target == hmm_state, target == len(hmm) - 1) for target in hmm[hmm_state]]
    return Transitions(*np.ascontiguousarray(np.array(rows, np.int32).T))
