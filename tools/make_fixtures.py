"""Stores a tiny index and model of the current format, for tests to open in every later version.

python -m tools.make_fixtures

Run it once for each new format version, and never again: the stored files stand for what users have on disk.
The lattices are made up, so every expected posterior is known without a search.
"""

import argparse
import json
import math
import os
import random
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

from kwsfst import Index, Lattice, Model, Vocabulary
from kwsfst.cli.main import run
from kwsfst.index.manifest import FORMAT_VERSION
from kwsfst.index.transaction import LOCK
from kwsfst.lattice.lattice import Finals
from kwsfst.lattice.lexicon import Lexicon

FIXTURES = Path(__file__).resolve().parent.parent / "tests" / "archive" / "formats"
PHONES = {
    "credit": "K R EH D IH T",
    "card": "K AA R D",
    "cart": "K AA R T",
    "bank": "B AE NG K",
    "tank": "T AE NG K",
    "money": "M AH N IY",
    "honey": "HH AH N IY",
    "letter": "L EH T ER",
    "better": "B EH T ER",
    "sun": "S AH N",
    "light": "L AY T",
    "night": "N AY T",
    "moon": "M UW N",
    "water": "W AO T ER",
    "fall": "F AO L",
    "ball": "B AO L",
}
VOCABULARY = Vocabulary(["<eps>", *PHONES])
# Words that the recogniser lacks, and the two that it hears for each.
UNKNOWN = {a + b: (a, b) for a in ("sun", "moon", "water", "night") for b in ("light", "fall", "ball")}
WORD = 0.4

Slot = dict[str, float]


def _sausage(name: str, slots: list[Slot], **place: object) -> Lattice:
    arcs = [(i, i + 1, VOCABULARY.ids[w], 0, -math.log(p)) for i, slot in enumerate(slots) for w, p in slot.items()]
    time = [WORD * i for i in range(len(slots) + 1)]
    return Lattice.from_arcs(
        name, VOCABULARY, *zip(*arcs, strict=True), finals=Finals([len(slots)]), time=time, **place
    )


def _lexicon() -> Lexicon:
    return Lexicon.from_rows((word, phones.split(), 1.0) for word, phones in PHONES.items())


def make_index(folder: Path) -> None:
    """Two word segments, one with a removed recording; a phone decode; a lexicon and an audio entry."""
    first = [
        _sausage("a-1", [{"credit": 1}, {"card": 0.25, "cart": 0.75}], recording="a", channel="B", offset=10.0),
        _sausage("gone", [{"credit": 1}, {"card": 1}]),
    ]
    Index.build(folder, first, lexicon=_lexicon(), audio={"gone": "gone.wav", "elsewhere": "elsewhere.wav"})
    second = _sausage("b", [{"bank": 0.5, "tank": 0.5}, {"sun": 1}, {"light": 0.9, "night": 0.1}], speaker="s")
    heard = [(phone, 0.4 + 0.1 * i, 0.5 + 0.1 * i) for i, phone in enumerate("S AH N L AY T".split())]
    Index.build(folder, [second, Lattice.from_words("b", heard, unit="phone", speaker="s")]).remove("gone")
    (folder / LOCK).unlink()


MEETING = """WEBVTT

00:01.000 --> 00:05.000
<v Nora>The harbour's budget is $1,200, Dr. Müller says.

00:02.000 --> 00:03.000
<v Otto>Is it?
"""


def make_meeting(folder: Path, scratch: Path) -> None:
    """Written words, speakers who talk over each other, a recording's fields, and what a sync remembers."""
    (scratch / "meetings").mkdir()
    (scratch / "meetings/harbour.vtt").write_text(MEETING, "utf-8")
    # A sync waits for a file that has only just been written.
    os.utime(scratch / "meetings/harbour.vtt", (0, 0))
    Index.sync(folder, scratch / "meetings")
    Index.open(folder).set_fields({"harbour": {"date": "2024-03-01"}})
    for lock in folder.glob("*.lock"):
        lock.unlink()


ANSWERS = {
    "exact": {
        "credit card": [["a", "B", 10.0, 10.8, 0.25]],
        "cart": [["a", "B", 10.4, 10.8, 0.75]],
        "bank sun night": [["b", "1", 0.0, 1.2, 0.05]],
    },
    "fuzzy": {"sunlight": ["b", 0.4, 1.2]},
}


class TrainingSpeech(NamedTuple):
    lattices: list[Lattice]
    lexicon: Lexicon
    rttm: list[str]


def make_training_speech() -> TrainingSpeech:
    """Just enough random speech, with its reference, to train on."""
    draw, lattices, reference = random.Random(0), [], []
    for n in range(120):
        slots: list[Slot] = []
        for word in draw.choices([*PHONES, *UNKNOWN], k=6):
            heard = UNKNOWN.get(word, (word,))
            reference.append(f"LEXEME u{n} 1 {WORD * len(slots):.2f} {WORD * len(heard):.2f} {word} lex s{n % 6} <NA>")
            for right in heard:
                share = draw.uniform(0.2, 0.95)
                slots.append({right: share, draw.choice([w for w in PHONES if w != right]): 1 - share})
        lattices.append(_sausage(f"u{n}", slots, speaker=f"s{n % 6}"))
    return TrainingSpeech(lattices, _lexicon(), reference)


def make_model(folder: Path, scratch: Path) -> None:
    speech = make_training_speech()
    Index.build(scratch / "train.idx", speech.lattices, lexicon=speech.lexicon)
    (scratch / "ref.rttm").write_text("\n".join(speech.rttm) + "\n")
    if run(["train", str(scratch / "train.idx"), "--ref", str(scratch / "ref.rttm"), "-o", str(folder)]):
        raise SystemExit("training failed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=FIXTURES / str(FORMAT_VERSION))
    folder = parser.parse_args().folder
    if folder.exists():
        raise SystemExit(f"{folder} exists. A changed format needs a new version number.")
    with tempfile.TemporaryDirectory() as name:
        made = Path(name, "made")
        make_index(made / "index")
        make_meeting(made / "meeting", Path(name))
        Model.of("transcripts-any-language").save(made / "transcript-model")
        make_model(made / "model", Path(name))
        (made / "answers.json").write_text(json.dumps(ANSWERS) + "\n")
        shutil.copytree(made, folder)


if __name__ == "__main__":
    main()
