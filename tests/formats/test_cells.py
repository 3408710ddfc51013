"""Columns that are left in a file's bytes read as Python's own `split` and `float` read them."""

import random

import numpy as np
import pytest

from kwsfst.formats.cells import Cells, split_table


def test_a_table_has_the_cells_that_split_gives():
    draw = random.Random(0)
    rows = [["".join(draw.choices("abé語", k=draw.randint(1, 3))) for _ in range(4)] for _ in range(500)]
    text = "\n".join(draw.choice([" ", "\t", " \x0b "]).join(row) + draw.choice(["", " "]) for row in rows)
    assert [tuple(column.coded().listed()) for column in split_table(text, 4)] == list(zip(*rows, strict=True))


@pytest.mark.parametrize("text", ["", "a b\nc", "a b\nc d e", "a b\n\nc d", "a b\nc\u00a0d e", "a b c d"])
def test_lines_that_differ_or_are_too_long_are_no_table(text):
    assert split_table(text, 3) is None


def test_decimals_are_rounded_as_float_rounds_them():
    draw = random.Random(0)
    texts = ["5.", ".5", *(f"{draw.uniform(0, 1e5):.{draw.randint(0, 9)}f}" for _ in range(2000))]
    assert Cells.of(texts).decimals().tolist() == list(map(float, texts))


@pytest.mark.parametrize("text", ["", ".", "-1", "1e3", "1,5", "1.2.3", "nan", "1" * 16])
def test_any_other_number_is_left_to_python(text):
    assert np.isnan(Cells.of([text]).decimals()[0])
