"""Gram postings, packed as the gaps between their ticks.

The bytes begin with the 256 costs, commonest first. A block of 32 postings is then a byte with the bits of its gaps,
a byte with the bits of its costs' ranks, and each gap above its rank.
"""

import numpy as np

from kwsfst.index.access import view
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number

BLOCK, COSTS = 32, 256
# Values are read and written eight bytes at a time.
_SLACK = 8


def pack(postings: Array, first: Array) -> tuple[Array, Array]:
    """The bytes of the lists that begin at `first`, and where each begins in them. Only the low 32 bits count."""
    data = np.empty(COSTS + 4 * len(postings) + 2 * (len(postings) // BLOCK + len(first)) + _SLACK, np.uint8)
    sample = postings[:: len(postings) // 100_000 + 1] & 255
    data[:COSTS] = np.argsort(-np.bincount(sample, minlength=COSTS), kind="stable")
    first_byte = _pack(postings, first, data[:COSTS].argsort(), data)
    data[first_byte[-1] : first_byte[-1] + _SLACK] = 0
    return data[: first_byte[-1] + _SLACK], first_byte


@kernel
def _pack(postings: Array, first: Array, rank: Array, data: Array) -> Array:
    first_byte, at = np.empty(len(first), np.int64), COSTS
    for key in range(len(first) - 1):
        first_byte[key], tick = at, 0
        for begin in range(first[key], first[key + 1], BLOCK):
            block = postings[begin : min(begin + BLOCK, first[key + 1])]
            at += _pack_block(block, rank, tick, whole_number(data.ctypes.data) + at)
            tick = block[len(block) - 1] >> 8 & 0xFFFFFF
    first_byte[len(first) - 1] = at
    return first_byte


@step
def _pack_block(block: Array, rank: Array, tick: int, address: int) -> int:
    """Returns its size. `tick` is that of the posting before it."""
    gaps, costs, before = 0, 0, tick
    for i in range(len(block)):
        gaps, costs = gaps | (block[i] >> 8 & 0xFFFFFF) - before, costs | rank[block[i] & 255]
        before = block[i] >> 8 & 0xFFFFFF
    gap_bits = cost_bits = 0
    while gaps >> gap_bits:
        gap_bits += 1
    while costs >> cost_bits:
        cost_bits += 1
    held, bits, at = gap_bits | cost_bits << 8, 16, address
    for i in range(len(block)):
        held |= ((block[i] >> 8 & 0xFFFFFF) - tick << cost_bits | rank[block[i] & 255]) << bits
        tick, bits = block[i] >> 8 & 0xFFFFFF, bits + gap_bits + cost_bits
        view(at, 1, np.int64)[0] = held
        held, at, bits = held >> (bits & ~7), at + (bits >> 3), bits & 7
    return at + (bits > 0) - address


@step
def unpack(costs: Array, data: Array, postings: Array) -> bool:
    """Fill `postings` from one list's bytes, as each tick above its cost. False if the bytes are not such a list."""
    at = tick = 0
    for begin in range(0, len(postings), BLOCK):
        block = postings[begin : begin + BLOCK]
        if at + 2 > len(data):
            return False
        cost_bits, address = whole_number(data[at + 1]), whole_number(data.ctypes.data) + at + 2
        bits = data[at] + cost_bits
        at += 2 + (bits * len(block) + 7 >> 3)
        if at > len(data) or bits > 32:
            return False
        mask, cost_mask = (1 << bits) - 1, (1 << cost_bits) - 1
        for i in range(len(block)):
            value = view(address + (i * bits >> 3), 1, np.int64)[0] >> (i * bits & 7) & mask
            tick += value >> cost_bits
            block[i] = tick << 8 | costs[value & cost_mask & 255]
    return True
