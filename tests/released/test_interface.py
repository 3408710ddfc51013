"""Programs written against a release keep working. Each JSON file here describes one release."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import kwsfst
from kwsfst.moved import MOVED
from tools.describe_interface import describe

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(scope="module")
def today():
    return describe()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def lost(before, now):
    """What could be given before, and now cannot; or could be left out, and now must be given."""
    before, now = set(before.split()) - {"*"}, set(now.split()) - {"*"}
    gone = [word for word in before if word not in now and f"{word}=" not in now]
    needed = [word for word in now - before if not word.endswith("=") and not word.startswith("*")]
    return sorted(gone + needed)


def positional(signature):
    return [word.rstrip("=") for word in signature.partition("*")[0].split()]


def test_a_lost_or_newly_needed_parameter_is_noticed():
    assert lost("a b=", "a b= c=") == []
    assert lost("a b=", "a") == ["b="]
    assert lost("a b=", "a b") == ["b", "b="]
    assert lost("a", "a * c") == ["c"]


@pytest.mark.parametrize("part", ["python", "flags", "routes"])
def test_nothing_is_gone_and_nothing_more_must_be_given(released, today, part):
    assert sorted(released[part].keys() - today[part].keys()) == []
    assert {name: gone for name, was in released[part].items() if (gone := lost(was, today[part][name]))} == {}


def test_arguments_keep_their_places(released, today):
    was = {name: positional(signature) for name, signature in released["python"].items()}
    now = {name: positional(today["python"].get(name, ""))[: len(was[name])] for name in was}
    assert now == was


def test_answers_keep_their_fields(released, today):
    now = {name: set(today["fields"].get(name, "").split()) for name in released["fields"]}
    assert {name: gone for name, was in released["fields"].items() if (gone := set(was.split()) - now[name])} == {}


def test_csv_columns_keep_their_places(released, today):
    was = released["csv"].split(",")
    assert today["csv"].split(",")[: len(was)] == was


def test_a_hit_unpacks_into_its_twelve_fields(tmp_path):
    lattice = kwsfst.Lattice.from_words("turn", [("card", 1.0, 1.5)], recording="call", channel="B")
    index = kwsfst.Index.build(tmp_path / "calls.idx", [lattice])
    (hit,) = index.search({"KW-1": "Card"}, exact=True, normalise="none")
    assert tuple(hit)[:8] == ("Card", "KW-1", "call", "B", "turn", 1.0, 1.5, 1.0)
    assert tuple(hit)[8:] == (hit.score, True, "card", hit.features)


def test_a_moved_module_is_the_one_that_took_its_place():
    """In a new process, where nothing has been imported by its new name."""
    checks = [f"import {old} as old, {new} as new; assert old is new" for old, new in MOVED.items()]
    subprocess.run([sys.executable, "-c", "\n".join(checks)], check=True)


def test_a_term_pickled_by_a_release_still_loads():
    pickled = pickle.dumps(kwsfst.Term("card"), 0).replace(b"kwsfst.values.term", b"kwsfst.query.term")
    assert pickle.loads(pickled) == kwsfst.Term("card")
