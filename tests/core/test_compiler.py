"""Kernels mean what their Python means, though their compiler skips some of Numba's work."""

import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.compiler import Compiler

from kwsfst.runtime.compiled import kernel, step

STANDARD_PIPELINES = Compiler.define_pipelines


class Grid(NamedTuple):
    values: np.ndarray
    seen: np.ndarray


@kernel
def _check(value, row):
    if value < 0:
        raise ValueError(row)


@step
def _visit(grid, row, column):
    _check(grid.values[row, column], row)
    grid.seen[column] = True
    return grid.values[row, column]


@kernel
def _corners_and_more(grid, rows):
    total = _visit(grid, 0, 0) + _visit(grid, -1, -1) + grid.values[-1, 1]
    for i in range(len(rows)):
        total += max(_visit(grid, np.int64(rows[i]), 1), 2) ** 2 + grid.values[rows[i], 0] // 2
    return total


@kernel
def _longer(one, other):
    if len(other) > len(one):
        one = other
    return one, other


def grid_of(values):
    return Grid(values, np.zeros(values.shape[1], bool))


@pytest.mark.parametrize("values", [np.arange(12).reshape(3, 4), np.arange(48).reshape(6, 8)[::2, ::-2]])
def test_a_kernel_reads_and_writes_the_elements_that_python_would(values):
    grid, rows = grid_of(values), np.array([2, 0], np.uint8)
    expected = values[0, 0] + values[-1, -1] + values[-1, 1]
    expected += sum(max(values[row, 1], 2) ** 2 + values[row, 0] // 2 for row in rows)
    assert _corners_and_more(grid, rows) == expected
    assert grid.seen.tolist() == [True, True, False, True]


def test_bounds_are_checked_in_the_tests():
    with pytest.raises(IndexError):
        _corners_and_more(grid_of(np.arange(12).reshape(3, 4)), np.array([3], np.uint8))


def test_an_error_that_passes_through_a_step_keeps_its_values():
    with pytest.raises(ValueError, match="^1$"):
        _corners_and_more(grid_of(np.array([[0, 0], [0, -1], [0, 0]])), np.array([1], np.uint8))


def test_a_kernel_neither_keeps_nor_frees_its_arguments():
    short, long = np.zeros(1), np.zeros(2)
    _longer(short, long)
    before = sys.getrefcount(short), sys.getrefcount(long)
    for _ in range(10):
        _longer(short, long)
        _longer(long, short)
    assert (sys.getrefcount(short), sys.getrefcount(long)) == before


def test_a_users_own_function_is_compiled_by_numba_as_it_is():
    _longer(np.zeros(1, np.int8), np.zeros(2, np.int8))
    assert Compiler.define_pipelines is STANDARD_PIPELINES
    assert numba.njit(lambda count: max(np.zeros(count).size, 2))(3) == 3
