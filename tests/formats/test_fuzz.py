"""Damaged files are read, or are refused with an InputError. `python -m tools.fuzz_parsers` is the long run."""

import random
from itertools import islice

import pytest

from tools.fuzz_parsers import PARSERS, damaged, is_read, prepare


@pytest.mark.parametrize("name", PARSERS)
def test_a_damaged_file_never_crashes_its_parser(tmp_path, name):
    parser, path = PARSERS[name], prepare(tmp_path)
    assert is_read(parser, parser.seed if isinstance(parser.seed, bytes) else parser.seed.encode(), path)
    assert False in [is_read(parser, data, path) for data in islice(damaged(parser.seed, random.Random(0)), 20)]
