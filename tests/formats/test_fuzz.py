"""Damaged files give lattices or an InputError. Set KWSFST_FUZZ to the number of files a format for a long run."""

import io
import json
import os
import random
import re

import numpy as np
import pytest

from kwsfst.errors import InputError
from kwsfst.formats.data_files import read_segments
from kwsfst.formats.term_list import read_terms
from kwsfst.ingest.finder import read_lattices
from tests.formats import test_frames, test_slf, test_transcripts

ROUNDS = int(os.environ.get("KWSFST_FUZZ", 100))
ODD = b'-1 0 1e308 1e25 -1e25 nan inf -inf 99999999999999999999 null [] {} "" \\ \' " = * \0 \xff \xc2\xb2 # , ;'.split(
    b" "
)
ODD += [b"\n", b"", b" "]


def saved(save, *arrays):
    save(file := io.BytesIO(), *arrays)
    return file.getvalue()


MATRIX = np.eye(3)[[2, 0, 1, 2]] * 4
SEEDS = {
    "slf": "base=10 lmscale=9 start=0 tscale=1\n"
    + test_slf.FORK.format("a=-1e2 l=-2 d=:y,0.2,-1:s,0.3,-2:", "a=-3 r=-1"),
    "sphinx slf": '# by PocketSphinx\nN=2 L=1\nI=0 t=0 W=\'em\nI=1 t=1 W="a b"\nJ=0 S=0 E=1 a=-3 p=1\n',
    "ctm": "f A 0 0.2 i 0.5\nf A * * <ALT_BEGIN>\nf A 0.2 0.1 a 0.3\nf A * * <ALT>\nf A * * <ALT_END>\ng B 1 1 b;t\n",
    "ctm table": 'file,start,end,word,conf\nf,0,0.5,a,0.5\nf,1,2,"b",\n',
    "nbest": test_transcripts.NBEST,
    "mesh": test_transcripts.MESH,
    "k2": test_frames.K2,
    "openfst": "0 1 yes 0.5\n0 1 no 1\n1 2 sir\n2 0.5\n",
    "vtt": "WEBVTT\n\n00:01.000 --> 00:02.000\n<u>a</u> b<00:01.500> c\n\n2\n00:02.000 --> 00:03.000\na <u>b</u> c\n",
    "vosk": json.dumps({"alternatives": [{"confidence": 3, "result": test_transcripts.spoken("a b")}] * 2}),
    "ctc json": json.dumps({"logits": MATRIX.tolist(), "labels": ["", " ", "a"]}),
    "npy": saved(np.save, MATRIX),
    "npz": saved(np.savez, MATRIX),
    **{name: json.dumps(test_transcripts.FLAVOURS[name]) for name in ("WhisperX", "whisper.cpp", "faster-whisper")},
}


def damaged(seed):
    rng = random.Random(0)
    for _ in range(ROUNDS):
        pieces = re.split(rb"(-?[\w.]+|\n)", seed if isinstance(seed, bytes) else seed.encode())
        for _ in range(rng.choice([1, 1, 2, 4])):
            at, kind = rng.randrange(len(pieces)), rng.random()
            if kind < 0.9:
                pieces[at] = rng.choice(ODD) if kind < 0.55 else rng.choice(pieces) if kind < 0.8 else rng.randbytes(1)
            else:
                pieces[at + 1 :] = pieces[rng.randrange(len(pieces)) :] if kind < 0.95 else []
        yield b"".join(pieces)


def count_read(path, seed, read):
    count = 0
    for data in damaged(seed):
        path.write_bytes(data)
        try:
            read(path)
            count += 1
        except InputError:
            pass
        except Exception as error:
            raise AssertionError(data) from error
    return count


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", SEEDS)
def test_damaged_output_never_crashes_a_reader(tmp_path, name):
    (tmp_path / "words").write_text("<eps> 0\nyes 1\nno 2\nsir 3\n")
    (tmp_path / "tokens.txt").write_text("<blk>\n|\na\n")

    def read(path):
        for lattice in read_lattices(path, words=tmp_path / "words"):
            assert lattice.arc_posterior[lattice.source == 0].sum() == pytest.approx(1)

    assert 0 < count_read(tmp_path / "file", SEEDS[name], read) < ROUNDS


@pytest.mark.parametrize(
    ("seed", "read"),
    [
        ('id,term,pronunciation\nk1,"a b",AH B\nk2,c,\n', read_terms),
        ("KW-01 a b\nKW-02\tc\n", read_terms),
        ("utt,reco,start,end\na,r,0,1\nb,r,1,2.5\n", read_segments),
    ],
)
def test_damaged_tables_never_crash_a_reader(tmp_path, seed, read):
    assert 0 < count_read(tmp_path / "file", seed, read) < ROUNDS
