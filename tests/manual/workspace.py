"""The folder in which the manual's examples run. It has every file that they take for granted."""

import re
import shutil
from fnmatch import fnmatch
from pathlib import Path

import kwsfst
from kwsfst.formats.nist.kwlist import write_kwlist
from tests.conftest import ROOT
from tools.make_fixtures import make_training_speech

DEMO = ROOT / "kwsfst/demo"
TERMS = ("credit card", "refund", "albuquerque")


def _index(path):
    places = {"segments": DEMO / "segments", "utt2spk": DEMO / "utt2spk"}
    words = kwsfst.read_lattices(DEMO / "lat.1.gz", words=DEMO / "words.txt", acoustic_scale=0.05, **places)
    kwsfst.Index.build(path, words, lexicon=DEMO / "lexicon.txt", audio=DEMO / "audio")
    kwsfst.Index.build(path, kwsfst.read_lattices(DEMO / "phones.ctm", unit="phone", **places))


def _kwlist(path):
    with open(path, "w") as file:
        write_kwlist([kwsfst.Term(text, f"KW-{n}") for n, text in enumerate(TERMS)], file)


def _reference(path):
    """The demo's sentences, with their words spread evenly, and those of `train.idx`."""
    said = dict(line.split(maxsplit=1) for line in (DEMO / "text").read_text().splitlines())
    lines = make_training_speech().rttm
    for name, recording, start, end in map(str.split, (DEMO / "segments").read_text().splitlines()):
        words = said[name].split()
        each = (float(end) - float(start)) / len(words)
        lines += [
            f"LEXEME {recording} 1 {float(start) + n * each:.2f} {each:.2f} {word} lex <NA> <NA>"
            for n, word in enumerate(words)
        ]
    path.write_text("\n".join(lines) + "\n")


def _ecf(path):
    excerpts = "".join(
        f'<excerpt audio_filename="{call.stem}" channel="1" tbeg="0" dur="30" source_type="cts"/>'
        for call in (DEMO / "audio").iterdir()
    )
    path.write_text(f'<ecf source_signal_duration="90" language="english" version="1">{excerpts}</ecf>')


def _train_index(path):
    speech = make_training_speech()
    kwsfst.Index.build(path, speech.lattices, lexicon=speech.lexicon)


def _hits(path):
    kwsfst.write_hits(kwsfst.Index.open(make("calls.idx")).search(TERMS), path)


def _example(path):
    import soundfile

    samples, rate = soundfile.read(DEMO / "audio/bank.opus")
    soundfile.write(path, samples[int(3.2 * rate) : int(4.2 * rate)], rate)


def _decode_folder(path):
    """A decode beside its graph, as Kaldi's recipes leave them."""
    path.mkdir(parents=True)
    shutil.copy(DEMO / "lat.1.gz", path)
    shutil.copy(DEMO / "words.txt", path)


def _talks(path):
    path.mkdir()
    for name, said in (("january", "The budget is late."), ("february", "The budget gives schools a refund.")):
        (path / f"{name}.vtt").write_text(f"WEBVTT\n\n00:01.000 --> 00:04.000\n{said}\n")
        (path / f"{name}.info.json").write_text('{"upload_date": "20240101"}')


def _meetings(path):
    cues = {"Nora Vale": "The harbour budget is ready.", "Otto Lind": "I doubt that budget."}
    for month in ("january", "february"):
        (path / month).mkdir(parents=True)
        body = "".join(f"00:0{n}.000 --> 00:0{n}.900\n<v {name}>{cues[name]}\n\n" for n, name in enumerate(cues))
        (path / month / "transcript.vtt").write_text(f"WEBVTT\n\n{body}")


def _logits(path):
    import numpy as np

    path.mkdir()
    np.save(path / "call.npy", 9 * np.eye(3)[[0, 2, 0, 1, 0]])


def copy_of(name):
    return lambda path: (shutil.copytree if (DEMO / name).is_dir() else shutil.copy)(DEMO / name, path)


def text(content):
    return lambda path: path.write_text(content)


# Each is made before an example that names it runs, unless that example writes it or an earlier one did.
FILES = {
    "calls.idx": _index,
    "other.idx": _index,
    "train.idx": _train_index,
    "recordings": copy_of("audio"),
    "talks": _talks,
    "talks.csv": text(
        "recording,title,date,host\njanuary,The budget,2024-01-15,Ana\nfebruary,Schools,2024-02-12,Ben\n"
    ),
    "meetings": _meetings,
    "logits": _logits,
    "vocab.json": text('{"<pad>": 0, "|": 1, "a": 2}'),
    "lat.1.gz": copy_of("lat.1.gz"),
    "words.txt": copy_of("words.txt"),
    "graph/words.txt": copy_of("words.txt"),
    "lexicon.txt": copy_of("lexicon.txt"),
    "segments": copy_of("segments"),
    "exp/tri1/decode": _decode_folder,
    "kwlist.xml": _kwlist,
    "ref.rttm": _reference,
    "ecf.xml": _ecf,
    "terms.txt": text("\n".join(TERMS)),
    "staff.txt": text("Albuquerque\nTimbuktu\nReykjavik\n"),
    "me-saying-it.wav": _example,
    **dict.fromkeys(["rejected.csv", "one.xml", "two.xml", "three.xml", "raw.xml", "one.jsonl", "two.jsonl"], _hits),
}


def make(name):
    path = Path(name)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        FILES[name](path)
    return path


def provide(example):
    """Make the files that an example reads, in the current folder."""
    read = re.sub(r"(-o |> ?|Index\.build\(\s*\")[\w./-]+", "", example)
    named = {word.rstrip("/.") for word in re.findall(r"[\w./*-]*\w[\w./*-]*", read)}
    for name in FILES:
        if any(fnmatch(name, word) or word.startswith(f"{name}/") for word in named):
            make(name)
