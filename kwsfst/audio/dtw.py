"""Dynamic time warping between many stretches of speech at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel
from kwsfst.runtime.workers import map_in_threads

BAND = 0.25
_LEAST_COSINE = 0.01
_BLOCK_CELLS = 1 << 17  # cosines at a time, so that they stay in the processor's cache
_BLOCK_ROWS = 96  # and enough rows for the product to run at full speed


class Segments(NamedTuple):
    """Segment `s` is the unit vectors `points[first[s]:first[s + 1]]`."""

    points: Array
    first: Array

    @classmethod
    def of(cls, matrices: Sequence[Array]) -> "Segments":
        """From one matrix a segment, with a row for each frame."""
        first = np.cumsum([0] + [len(matrix) for matrix in matrices])
        points = np.concatenate(matrices, dtype=np.float32) if len(matrices) else np.empty((0, 0), np.float32)
        return cls(unit_rows(points), first)


def unit_rows(matrix: Array) -> Array:
    matrix = np.asarray(matrix, np.float32)
    return matrix / np.sqrt(np.einsum("td,td->t", matrix, matrix) + np.float32(1e-20))[:, None]


def distances(
    segments: Segments,
    others: Segments | None = None,
    band: float = BAND,
    jobs: int | None = 1,
    logarithmic: bool = False,
) -> Array:
    """The distance from each segment to each of `others`, or to each of `segments`. It is 0 where they are alike.

    It is the mean cosine distance along the best warping path, a diagonal step counting twice (Sakoe and Chiba's
    symmetric form). The path strays from the diagonal by at most `band` of the lengths. `jobs=None` uses all cores.
    If `logarithmic`, two frames are -log(cosine) apart and not 1 - cosine, which suits probabilities.
    """
    rows, columns = segments, segments if others is None else others
    for points, first in (rows, columns):
        if first[0] != 0 or first[-1] != len(points) or (np.diff(first) < 1).any():
            raise ValueError("every segment needs at least one frame")
    if not 0 <= band <= 1:
        raise ValueError(f"the band must be from 0 to 1, not {band}")
    out = np.zeros((len(rows.first) - 1, len(columns.first) - 1), np.float32)
    if not out.size:
        return out
    height = max(_BLOCK_ROWS, _BLOCK_CELLS // len(columns.points))
    cuts = np.flatnonzero(np.diff(rows.first[:-1] // height, prepend=-1)).tolist() + [len(out)]

    def block(number: int) -> None:
        low, high = cuts[number], cuts[number + 1]
        left = low if others is None else 0
        down, across = rows.first[low : high + 1].astype(np.int64), columns.first[left:].astype(np.int64)
        cosines = np.asarray(rows.points[down[0] : down[-1]] @ columns.points[across[0] :].T, np.float32)
        if logarithmic:
            cosines = 1 + np.log(np.maximum(cosines, _LEAST_COSINE, out=cosines), out=cosines)
        out[low:high, left:] = _warp_all(cosines, down - down[0], across - across[0], float(band), others is None)

    map_in_threads(block, range(len(cuts) - 1), jobs)
    return out + out.T if others is None else out


@kernel
def _warp_all(cosines: Array, down: Array, across: Array, band: float, upper_only: bool) -> Array:
    out = np.zeros((len(down) - 1, len(across) - 1), np.float32)
    far, one = np.float32(1e30), np.float32(1)
    totals = np.empty(cosines.shape[1], np.float32)
    for a in range(len(down) - 1):
        n = down[a + 1] - down[a]
        for b in range(a + 1 if upper_only else 0, len(across) - 1):
            m = across[b + 1] - across[b]
            # Cell (i, j) is in the band if |(2i + 1)m - (2j + 1)n| <= reach, which keeps the diagonal passable.
            reach = int(2 * band * (n * m)) + n + m
            scale = 0.5 / n
            for j in range(m):
                totals[j] = far
            before = 0
            for i in range(n):
                centre = (2 * i + 1) * m - n
                low = int(max(centre - reach + 2 * n - 0.5, 0.0) * scale)
                high = min(int((centre + reach + 0.5) * scale) + 1, m)
                diagonal = totals[low - 1] if low > before else (far if i else np.float32(0))
                left, before = far, low
                row, origin = cosines[down[a] + i], np.uint64(across[b])
                # Unsigned positions spare the test for negative ones.
                for k in range(np.uint64(low), np.uint64(high)):
                    cost, up = one - row[origin + k], totals[k]
                    slant = diagonal + cost
                    best = up if up < slant else slant
                    left = (left if left < best else best) + cost
                    totals[k], diagonal = left, up
            out[a, b] = max(totals[m - 1], 0) / (n + m)
    return out
