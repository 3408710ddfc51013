"""Damages a small file of each format in many seeded ways. Each must be read, or be refused with an InputError.

python -m tools.fuzz_parsers [--rounds 1000] [--seed 0] [PARSER...]

A file that raises anything else, or takes over 5 s of CPU or 1 GB of memory, is saved and listed.
"""

import argparse
import gzip
import io
import json
import logging
import random
import re
import resource
import signal
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import kwsfst
from kwsfst.errors import InputError
from kwsfst.formats import data_files
from kwsfst.formats.ctc import read_tokens
from kwsfst.formats.fields import read_fields, read_info
from kwsfst.formats.kaldi.lang import read_align_lexicon, read_word_boundary
from kwsfst.formats.kaldi.model import read_transitions
from kwsfst.formats.language_model import read_language_model
from kwsfst.formats.lexicon import read_lexicon
from kwsfst.formats.nist.ecf import read_ecf
from kwsfst.formats.nist.rttm import read_reference_words
from kwsfst.formats.symbols import read_symbols
from kwsfst.index.pushed import arc_posteriors, of_lattices
from tests.kaldi import writers as kaldi
from tools.layouts import LAYOUTS, random_talk, word_document, written

MOST_SECONDS, MOST_BYTES = 5.0, 1 << 30

ODD_TEXT = b"-1 0 1e308 1e25 -1e25 nan inf -inf 99999999999999999999 null [] {} \\ ' = * ( [ < <v # , ; : --> &".split()
ODD_TEXT += [b'"', b'""', b"\0", b"\xff", b"\xc2\xb2", b"\xe4\xbc\x9a", b"\\ud800", b"\n", b"", b" "]
ODD_JSON = [None, True, -1, 0, 0.5, 1e308, 10**400, float("nan"), float("inf"), "", " ", "x", "1.5", "\ud800", "\0\n"]
ODD_JSON += ["[a", "会", [], [[]], [{}], ["a"], {}, {"a": {}}]


class Parser(NamedTuple):
    seed: bytes | str
    read: Callable[[Path], object]


def _index(path: Path) -> None:
    """As far as the pushed form, since a reader may also pass on what it should have refused."""
    for lattice in kwsfst.read_lattices(path, words=path.with_name("words")):
        pushed, _, errors = of_lattices([lattice])
        if errors:
            raise errors[0]
        if abs(arc_posteriors(pushed)[pushed.source == 0].sum() - 1) > 1e-3:
            raise AssertionError("the posteriors do not sum to one")


def _saved(save: Callable[..., None], matrix: Any) -> bytes:
    save(file := io.BytesIO(), matrix)
    return file.getvalue()


def _workbook() -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    for row in (["id", "term"], ["k1", "credit card"]):
        book.worksheets[0].append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


_MATRIX = np.eye(3)[[2, 0, 1, 2]] * 4
_WORDS = [{"word": " a", "start": 0, "end": 1, "probability": 0.5}, {"word": "b", "start": 1, "end": 2}]
_TIMED = [{"word": word, "startTime": {"seconds": n}, "endTime": {"seconds": n + 1}} for n, word in enumerate("abc")]
_RIVALS = [{"transcript": "a b c", "confidence": 0.8, "words": _TIMED}, {"transcript": "a d c", "confidence": 0.5}]
_TALK = random_talk(3, 2, murmurs=True)
_INDEXED: dict[str, bytes | str] = {
    **{layout: written(layout, _TALK) for layout in LAYOUTS},
    "whisper": json.dumps(
        {"segments": [{"start": 0, "end": 2, "text": " ab", "words": _WORDS, "no_speech_prob": 1, "avg_logprob": -2}]}
    ),
    "whisper api": json.dumps({"segments": [{"start": 0, "end": 2, "text": "A, b."}] * 2, "words": _WORDS}),
    "transformers": json.dumps({"chunks": [{"timestamp": [n % 2 * 9, 20], "text": f" a {n}"} for n in range(3)]}),
    "vosk": json.dumps(
        {"alternatives": [{"confidence": 3, "result": _WORDS}, {"confidence": 2, "result": _WORDS[1:]}]}
    ),
    "google alternatives": json.dumps({"results": [{"alternatives": _RIVALS, "resultEndTime": "3s"}]}),
    "automatic json3": '{"events": [{"tStartMs": 5, "segs": [{"utf8": "a"}, {"utf8": " b", "tOffsetMs": 300}]}]}',
    "rolling vtt": "WEBVTT\n\n00:01.000 --> 00:02.000\na b<00:01.500> c\n\n00:02.000 --> 00:03.000\na b c\n(d) *e*\n",
    "highlighted srt": "00:01,000 --> 00:02,000\n<u>a</u> b\n\n2\n00:02,000 --> 00:03,000\na <u>b</u>\n",
    "sbv": "0:00:01.000,0:00:02.000\n(Ann)\na b\n\n0:00:02.000,0:00:03.000\n(Ann)\nc[br]d\n",
    "tsv": "start\tend\ttext\n0\t1500\ta b\n1500\t2500\tc\n",
    "zoom text": "[Ann] 10:00:01\nwe begin here\n\n[Bo] 10:00:03\nand go on\n\n[Ann] 10:00:04\nyes\n",
    "names above times": "Ann\n00:01\nwe begin here\nBo\n00:03\nand go on\nAnn\n00:04\nyes\n",
    "docx": word_document(["Ann   0:01\nwe begin here", "Bo   0:03\nand go on"]),
    "milliseconds": json.dumps({"data": [{"text": "a b", "start": n, "end": n + 900} for n in (0, 900)]}),
    "paragraphs": json.dumps({"words": _WORDS, "paragraphs": [{"start": 0, "end": 2, "speaker": "A"}]}),
    "speechmatics v1": json.dumps(
        {"speakers": [{"name": "F1", "time": "0"}], "words": [{"name": "a", "time": "1", "duration": "0.5"}]}
    ),
    "timed spans": '<tt frameRate="25"><body begin="1s"><p dur="90f">a <span end="0:0:1:2">b</span></p></body></tt>',
    "slf": "VERSION=1.0\nbase=10 lmscale=9 start=0 tscale=1\nN=2 L=2\nI=0 t=0\nI=1 t=0.5\n"
    "J=0 S=0 E=1 W=yes a=-1e2 l=-2 d=:y,0.2,-1:s,0.3,-2:\nJ=1 S=0 E=1 W=no a=-3 r=-1\n",
    "sphinx slf": '# by PocketSphinx\nN=2 L=1\nI=0 t=0 W=\'em\nI=1 t=1 W="a b"\nJ=0 S=0 E=1 a=-3 p=1\n',
    "sclite": "f A 0 0.2 i 0.5\nf A * * <ALT_BEGIN>\nf A 0.2 0.1 a 0.3\nf A * * <ALT>\nf A * * <ALT_END>\n"
    "g B 1 1 b;t\n",
    "ctm table": 'file,start,end,word,conf\nf,0,0.5,a,0.5\nf,1,2,"b",\n',
    "nbest": "NBestList2.0\n(-100) hi ( st: 0.1 et: 0.5 g: -1 a: -9 )\n(-110) high ( st: 0.1 et: 0.5 g: -1 a: -9 )\n",
    "mesh": "name talk\nnumaligns 1\nposterior 2\nalign 0 the 1.5 a 0.3 *DELETE* 0.2\ninfo 0 the 0.2 0.3 -50 -2 : :\n",
    "k2": "0 1 0 0 0\n1 2 5 1 -0.4\n1 2 6 2 -1\n2 3 7 0 0\n3 4 0 0 -1\n4 5 8 3 0\n5 6 -1 -1 0\n6\n",
    "openfst": "0 1 yes 0.5\n0 1 no 1\n1 2 sir\n2 0.5\n",
    "ctc json": json.dumps({"logits": _MATRIX.tolist(), "labels": ["", " ", "a"]}),
    "npy": _saved(np.save, _MATRIX),
    "npz": _saved(np.savez, _MATRIX),
    "kaldi binary": kaldi.archive({"u": kaldi.SMALL}),
    "kaldi text": "u \n0 1 1 1.5,2,1_2\n0 1 2 0,3,1_1\n1 0,0,\n\n",
    "gzip": gzip.compress(b"f 1 0.0 0.5 a\n", mtime=0),
}
_HIT = {"term": "a", "kwid": "k", "recording": "r", "channel": "1", "start": 1, "end": 2, "score": 0.5}
PARSERS = {name: Parser(seed, _index) for name, seed in _INDEXED.items()} | {
    "term table": Parser('id,term,pronunciation\nk1,"a b",AH B\nk2,c,\n', kwsfst.read_terms),
    "term lines": Parser("KW-01 a b\nKW-02\tc\n", kwsfst.read_terms),
    "term json": Parser('[{"term": "a b", "id": "k1"}, {"term": "c", "id": "k2"}]', kwsfst.read_terms),
    "term workbook": Parser(_workbook(), kwsfst.read_terms),
    "kwlist": Parser('<kwlist language="en"><kw kwid="k"><kwtext>a b</kwtext></kw></kwlist>', kwsfst.read_terms),
    "kwslist": Parser(
        '<kwslist><detected_kwlist kwid="k"><kw file="r" channel="1" tbeg="1" dur="1" score="0.5" decision="YES"/>'
        "</detected_kwlist></kwslist>",
        kwsfst.read_hits,
    ),
    "hit json": Parser(json.dumps([_HIT, _HIT]), kwsfst.read_hits),
    "hit csv": Parser(",".join(_HIT) + "\n" + ",".join(map(str, _HIT.values())) + "\n", kwsfst.read_hits),
    "marks": Parser(
        '{"format": "kwsfst-marks", "format_version": 1}\n' + json.dumps(_HIT | {"right": True}) + "\n",
        kwsfst.read_marks,
    ),
    "ecf": Parser(
        '<ecf source_signal_duration="9"><excerpt audio_filename="r" channel="1" tbeg="0" dur="9" '
        'source_type="cts"/></ecf>',
        read_ecf,
    ),
    "rttm": Parser("LEXEME r 1 0.5 0.2 a lex s <NA>\nLEXEME r 1 0.7 0.2 b frag s <NA>\n", read_reference_words),
    "segments": Parser("utt,reco,start,end\na,r,0,1\nb,r,1,2.5\n", data_files.read_segments),
    "reco2file": Parser("a r A\nb r B\n", data_files.read_reco2file_and_channel),
    "utt2dur": Parser("a 1.5\nb 2\n", data_files.read_utt2dur),
    "symbols": Parser("<eps> 0\nyes 1\nno 2\n", read_symbols),
    "tokens": Parser('{"<pad>": 0, "|": 1, "a": 2}', read_tokens),
    "lexicon": Parser("yes 1.0 Y EH S\nno 0.5 N OW\nno 0.5 N AH\n", read_lexicon),
    "arpa": Parser(
        "\\data\\\nngram 1=3\nngram 2=1\n\n\\1-grams:\n-1 <s> -0.5\n-1 </s>\n-1 a -0.2\n\n"
        "\\2-grams:\n-0.3 <s> a\n\n\\end\\\n",
        read_language_model,
    ),
    "kaldi model": Parser(kaldi.model(2), read_transitions),
    "word boundary": Parser("1 nonword\n2 begin\n3 end\n4 singleton\n", read_word_boundary),
    "align lexicon": Parser("0 0 1\n1 1 2 3\n2 2 4\n", read_align_lexicon),
    "fields": Parser("recording,title,date\nr,A talk,2020-01-31\n", read_fields),
    "info json": Parser('{"title": "A talk", "upload_date": "20200131", "uploader": "a"}', read_info),
}


def damaged(seed: bytes | str, rng: random.Random, swell: int = 0) -> Iterator[bytes]:
    """Endless variants. With `swell`, some repeat a part of the file so many times, to show what is slow when long."""
    data = seed if isinstance(seed, bytes) else seed.encode()
    is_json = data.startswith((b"{", b"[{", b"[[")) and b"}\n{" not in data
    while True:
        if is_json and rng.random() < 0.7:
            yield json.dumps(_with_odd_value(json.loads(data), rng)).encode()
            continue
        pieces = re.split(rb"(-?[\w.]+|\n)", data)
        for _ in range(rng.choice([1, 1, 2, 4])):
            at, kind = rng.randrange(len(pieces)), rng.random()
            if kind < 0.9:
                others = ODD_TEXT if kind < 0.55 else pieces if kind < 0.8 else [rng.randbytes(1)]
                pieces[at] = rng.choice(others)
            else:
                pieces[at + 1 :] = pieces[rng.randrange(len(pieces)) :] if kind < 0.95 else []
        if swell and rng.random() < 0.05:
            part = b"".join(pieces[at : at + rng.choice([1, 1, 2, 8, 30])])
            pieces.insert(at, part * (swell // max(len(part), 1)))
        yield b"".join(pieces)


def _with_odd_value(value: Any, rng: random.Random) -> Any:
    """The JSON with one of its values changed, left out or repeated."""
    if not value or not isinstance(value, dict | list) or rng.random() < 0.08:
        return rng.choice(ODD_JSON)
    key, kind = rng.choice(list(value) if isinstance(value, dict) else range(len(value))), rng.random()
    if kind < 0.07:
        del value[key]
    elif kind < 0.14 and isinstance(value, list):
        value.insert(rng.randrange(len(value)), value[key])
    else:
        value[key] = _with_odd_value(value[key], rng)
    return value


def prepare(folder: Path) -> Path:
    """The path for each damaged file, beside the tables that some formats need."""
    (folder / "words").write_text("<eps> 0\nyes 1\nno 2\nsir 3\nseven 4\nnaive 5\n")
    (folder / "tokens.txt").write_text("<blk>\n|\na\n")
    return folder / "file"


def is_read(parser: Parser, data: bytes, path: Path) -> bool:
    path.write_bytes(data)
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            parser.read(path)
    except InputError:
        return False
    return True


def _too_slow(*_: object) -> None:
    raise TimeoutError(f"over {MOST_SECONDS:g} s")


def _cap_memory() -> None:
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + MOST_BYTES, resource.getrlimit(resource.RLIMIT_AS)[1]))


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("parsers", nargs="*", default=list(PARSERS))
    options.add_argument("--rounds", type=int, default=1000)
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    logging.disable(logging.WARNING)
    path, counts, slowest = prepare(Path(tempfile.mkdtemp(prefix="fuzz-"))), Counter[str](), 0.0
    # The sound files come first, so that loading kernels counts against no cap.
    for name in arguments.parsers:
        seed = PARSERS[name].seed
        if not is_read(PARSERS[name], seed if isinstance(seed, bytes) else seed.encode(), path):
            raise SystemExit(f"the sound file for {name} is refused")
    _cap_memory()
    signal.signal(signal.SIGPROF, _too_slow)
    for name in arguments.parsers:
        files = damaged(PARSERS[name].seed, random.Random(f"{arguments.seed} {name}"), swell=100_000)
        for number, data in zip(range(arguments.rounds), files, strict=False):
            began = time.process_time()
            signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
            try:
                counts["read" if is_read(PARSERS[name], data, path) else "refused"] += 1
            except Exception as error:
                counts["failed"] += 1
                print(f"{path.rename(path.with_name(f'{name}-{number}'))}: {type(error).__name__}: {error}"[:300])
            signal.setitimer(signal.ITIMER_PROF, 0)
            slowest = max(slowest, time.process_time() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"{len(arguments.parsers)} parsers: {dict(counts)}. The slowest file took {slowest:.1f} s; peak {peak} MB.")
    raise SystemExit(counts["failed"] > 0)


if __name__ == "__main__":
    main()
