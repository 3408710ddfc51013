"""The task of Zheng, Li, Song and Xu on a CTC model's letters, which are about as accurate as the paper's units.

    kwsfst index CLIPS -o SPLIT.idx --recogniser wav2vec2      # for each split of the names
    python -m tools.experiment_zheng_letters train.idx dev.idx [--names FOLDER]

As in the paper, only the best string of units is searched, and each list has 110 names. Confusions are counted on
`train`. Each form's floor is the one that does best on a quarter of its speakers, with counts from the others.
"""

import argparse
import logging
import random
import tempfile
from collections import defaultdict
from dataclasses import replace
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np

import kwsfst
from kwsfst.formats.data_files import read_transcripts, read_utt2spk
from kwsfst.query.confusion import HEARD, SAID, Confusions
from kwsfst.runtime.arrays import Array
from tools.experiment_corpus import draws, interval, print_table

NAMES = 110
UNITS = ("<eps>", *"abcdefghijklmnopqrstuvwxyz")
FORMS, FLOORS = ("ci", "lcd", "lcd2"), (1e-4, 1e-3, 1e-2, 3e-2)
_LETTER = 0.07


def letters(words: list[str]) -> str:
    return "".join(letter for letter in "".join(words).lower() if letter in UNITS)


def best_letters(index: Path) -> dict[str, str]:
    snapshot, words = kwsfst.Index.open(index).snapshot, defaultdict(list)
    for row in snapshot.rows().tolist():
        words[snapshot.utterances[row].recording] += [word.word for word in snapshot.lattice(row).best_words()]
    return {clip: letters(heard) for clip, heard in words.items()}


def count(heard: dict[str, str], folder: Path) -> Confusions:
    """The published forms know only substitutions, so stretches of unequal length are left out."""
    texts, events = read_transcripts(folder / "text"), []
    for clip, ours in heard.items():
        theirs = letters(texts[clip])
        k, o = ([0, *map(UNITS.index, text), 0] for text in (theirs, ours))
        for _, first, last, start, end in SequenceMatcher(None, theirs, ours, autojunk=False).get_opcodes():
            if last - first == end - start:
                pairs = zip(range(first, last), range(start, end), strict=True)
                events += [(k[m], k[m + 1], k[m + 2], o[n], o[n + 1]) for m, n in pairs]
    return Confusions.count(UNITS, np.array(events))


class Task:
    """Clips that hold exactly one name of a list. Every name that is said is in one list."""

    def __init__(self, heard: dict[str, str], folder: Path, work: Path) -> None:
        names = {
            term.id: term.text for term in kwsfst.read_terms(folder / "kwlist.xml") if term.attributes["Name"] == "1"
        }
        said = [line.split()[:2] for line in (folder / "occurrences.txt").read_text().splitlines()]
        said = [(names[kwid], clip) for kwid, clip in said if kwid in names and heard.get(clip)]
        spoken = sorted({name for name, _ in said})
        random.Random(0).shuffle(spoken)
        self.lists = []
        for begin in range(0, len(spoken), NAMES):
            listed, held = (spoken * 2)[begin : begin + NAMES], defaultdict(set)
            for name, clip in said:
                if name in listed:
                    held[clip].add(name)
            truth = {clip: min(found) for clip, found in held.items() if len(found) == 1}
            timed = {clip: [(u, n * _LETTER, (n + 1) * _LETTER) for n, u in enumerate(heard[clip])] for clip in truth}
            lattices = [kwsfst.Lattice.from_words(clip, units, unit="grapheme") for clip, units in timed.items()]
            self.lists.append((listed, truth, kwsfst.Index.build(tempfile.mkdtemp(dir=work), lattices)))

    def right(self, confusions: Confusions, form: str, by_odds: bool) -> Array:
        model, marks = replace(kwsfst.Model.built_in(()), confusions={"decoded-grapheme": confusions}), []
        for names, truth, index in self.lists:
            answers = index.identify(names, model=model, confusion=form, by_odds=by_odds)
            marks += [answer.best == truth[answer.utterance] for answer in answers]
        return np.array(marks, float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("train", type=Path)
    parser.add_argument("dev", type=Path)
    parser.add_argument("--names", type=Path, default=Path("../shared/names"))
    options, rows = parser.parse_args(), []
    logging.getLogger("kwsfst").setLevel(logging.ERROR)
    train, folder = best_letters(options.train), options.names / "train"
    speakers = read_utt2spk(folder / "utt2spk")
    held_out = set(sorted(set(speakers.values()))[::4])
    tuning_counts = count({clip: heard for clip, heard in train.items() if speakers[clip] not in held_out}, folder)
    counts = count(train, folder)
    with tempfile.TemporaryDirectory() as work:
        tuning = Task({clip: heard for clip, heard in train.items() if speakers[clip] in held_out}, folder, Path(work))
        dev = Task(best_letters(options.dev), options.names / "dev", Path(work))
        for by_odds in (False, True):
            shares = {}
            for form in FORMS:
                tuned = {each: tuning.right(tuning_counts.in_form(form, each), form, by_odds).sum() for each in FLOORS}
                floor = max(FLOORS, key=tuned.__getitem__)
                marks = dev.right(counts.in_form(form, floor), form, by_odds)
                shares[form] = draws(len(marks)) @ marks / len(marks)
                gain = interval(100 * (shares[form] - shares["ci"]), "+.1f") if form != "ci" else ""
                rows.append([form + ", by odds" * by_odds, floor, interval(shares[form]), gain])
    said = sum(len(letters(words)) for words in read_transcripts(folder / "text").values())
    right = np.trace(counts.table(SAID, HEARD)) / said
    title = f"Names right, of {len(marks)} clips. Of the letters of `train`, {right:.0%} are heard right."
    print_table(title, ["Method", "Floor", "Right", "Points over CI"], rows)


if __name__ == "__main__":
    main()
