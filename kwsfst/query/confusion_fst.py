"""A confusion model as an OpenFst transducer, from the units of a query to the units heard."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.openfst import Arcs, arcs, make_fst
from kwsfst.query.confusion import Channel
from kwsfst.runtime.arrays import Array

MOST_ARCS = 20_000_000


def confusion_fst(channel: Channel, said: Sequence[str] | None = None) -> Any:
    """A `pynini.Fst` in the log semiring, over the tier's symbols. `said` narrows the query's units.

    A state remembers the last said and heard units. LCD and LCD2 begin by writing the unit before the match.
    """
    names = list(channel.units[2:] if said is None else dict.fromkeys(said))
    inputs = dict(channel.ids)
    reads = np.array([inputs.setdefault(name, len(inputs)) for name in names])
    size, count, form = len(channel.units), len(names), channel.confusions.form
    if form != "ci" and (size * count) ** 2 * (1 + (form == "extended")) > MOST_ARCS:
        raise InputError(f"with {size} units the {form} transducer has over {MOST_ARCS:,} arcs. Export the ci form.")
    # By said unit and heard unit, after the heard unit before if that counts.
    alone = channel.weights_alone(names)
    if form == "ci":
        parts, final = (
            [_weighed(state, 1, reads[:, None], np.arange(size), alone) for state in (0, 1)],
            np.arange(2) == 1,
        )
    else:
        pairs = np.indices((count, count)).transpose(1, 2, 0).ravel()
        weights = channel.weights(names, pairs, np.arange(0, len(pairs), 2))
        first, second = (weights[position::2].reshape(count, count, -1) for position in (0, 1))
        build = _extended if form == "extended" else _in_context
        parts, final = build(channel, reads, alone, first, second)
    return make_fst(parts, final, inputs, channel.ids)


def _weighed(source: Any, target: Any, reads: Any, writes: Any, weight: Array) -> Arcs:
    with np.errstate(divide="ignore"):
        return arcs(source, target, reads, writes, -np.log(weight))


def _in_context(channel: Channel, reads: Array, alone: Array, _: Array, second: Array) -> tuple[list[Arcs], Array]:
    count, size = len(reads), len(channel.units)
    heard, opened = np.arange(size), 1 + np.arange(size)
    after = 1 + size + np.arange(count * size).reshape(count, size)
    alone, second = alone.reshape(count, size, size), second.reshape(count, count, size, size)
    parts = [
        arcs(0, opened[2:], 0, heard[2:], 0),
        _weighed(opened[None, :, None], after[:, None, :], reads[:, None, None], heard, alone),
        _weighed(after[:, None, :, None], after[None, :, None, :], reads[None, :, None, None], heard, second),
    ]
    return parts, np.arange(1 + size + count * size) > size


def _extended(channel: Channel, reads: Array, alone: Array, first: Array, second: Array) -> tuple[list[Arcs], Array]:
    """A match neither starts nor ends with an insertion, and never deletes twice running.

    The weight that a unit owes to the one after it is paid on that one's arc.
    """
    count, size = len(reads), len(channel.units)
    heard = np.arange(size)
    # Column 0 is the state after a deletion. `closed` states may end a match, and `open` ones may not.
    closed = 1 + np.arange(count * size).reshape(count, size)
    unclosed = closed + count * size
    onward = np.where(heard > 0, closed, unclosed)
    owed = first / np.maximum(alone[:, None, :], 1e-30)
    weight = owed[:, :, :, None] * second[:, :, None, :]
    weight[:, :, 0, 0] = 0
    labels = reads[None, :, None, None], heard
    parts = [
        _weighed(0, onward, reads[:, None], heard, alone),
        _weighed(closed[:, None, :, None], closed[None, :, None, :], *labels, weight),
        _weighed(unclosed[:, None, :, None], onward[None, :, None, :], *labels, weight),
        *(
            _weighed(state[:, 1:, None], unclosed[:, 1:, None], 0, heard, channel.insertions)
            for state in (closed, unclosed)
        ),
    ]
    states = np.arange(1 + 2 * count * size)
    return parts, (0 < states) & (states <= count * size)
