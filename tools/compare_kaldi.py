"""Runs Kaldi's keyword search and `kwsfst kaldi` side by side, and times word alignment.

    python -m tools.compare_kaldi KALDI_FOLDER [--corpus ../shared/corpus] [--archives 1]

KALDI_FOLDER has the compiled programs in src/kwsbin and src/latbin. With no folder, only kwsfst is timed.
"""

import argparse
import gzip
import math
import shlex
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from kwsfst.formats.nist.kwlist import read_kwlist
from kwsfst.formats.symbols import read_symbols
from kwsfst.ingest.finder import read_lattices
from tools.measure import CORPUS, KWSFST, cpu_of, cpu_of_call, inflate

ACOUSTIC_SCALE = 0.05
Programs = Callable[[str], str]
"""The shell's words for each of Kaldi's programs."""


class Run(NamedTuple):
    """CPU seconds, the indices' size unzipped, and rows of a keyword, an utterance id, two frames and a cost."""

    index_cpu: float
    search_cpu: float
    index_bytes: int
    rows: list[tuple[str, int, int, int, float]]


def kaldi_programs(kaldi: Path) -> Programs:
    def program(name: str) -> str:
        found = [path for folder in ("kwsbin", "latbin") if (path := Path(kaldi, "src", folder, name)).is_file()]
        if not found:
            raise SystemExit(f"{name} is in neither src/kwsbin nor src/latbin of {kaldi}. Compile it first.")
        return shlex.quote(str(found[0].absolute()))

    return program


def our_programs(name: str) -> str:
    return shlex.join([*KWSFST, "kaldi", name])


def _shell(line: str, work: Path) -> list[str]:
    return ["bash", "-o", "pipefail", "-c", f"cd {shlex.quote(str(work))} && {{ {line}; }} 2>>log"]


def _prepare(kaldi: Programs, split: Path, work: Path, archives: int | None) -> int:
    """The files of a recipe's keyword folder, and the lattices at their acoustic scale. Says how many archives."""
    words = read_symbols(split.parent / "lang" / "words.txt").ids
    names = [line.split()[0] for line in (split / "utt2dur").read_text().splitlines()]
    (work / "utter_id").write_text("".join(f"{name} {number}\n" for number, name in enumerate(names, 1)))
    known = [term for term in read_kwlist(split / "kwlist.xml") if all(word in words for word in term.text.split())]
    lines = (" ".join([term.id, *(str(words[word]) for word in term.text.split())]) for term in known)
    (work / "keywords.int").write_text("\n".join(lines) + "\n")
    steps = [f"{kaldi('transcripts-to-fsts')} ark:keywords.int ark:keywords.fsts"]
    paths = sorted(split.absolute().glob("lat.*.gz"))[:archives]
    for job, path in enumerate(paths, 1):
        scale = f"{kaldi('lattice-scale')} --acoustic-scale={ACOUSTIC_SCALE} ark:- ark:scaled.{job}"
        steps.append(f"gzip -cd {shlex.quote(str(path))} | {scale}")
    subprocess.run(_shell(" && ".join(steps), work), check=True)
    return len(paths)


def _run(program: Programs, work: Path, jobs: int) -> Run:
    """The pipelines of steps/make_index.sh and steps/search_index.sh, from the scaled lattices on, without gzip."""
    index_cpu = search_cpu = 0.0
    size, rows = 0, []
    for job in range(1, jobs + 1):
        index = (
            f"{program('lattice-to-kws-index')} --max-states-scale=4 --allow-partial=true --max-silence-frames=50 "
            f"ark:utter_id ark:scaled.{job} ark:- | "
            f"{program('kws-index-union')} --skip-optimization=true ark:- ark:index"
        )
        search = f"{program('kws-search')} --negative-tolerance=-1 ark:index ark:keywords.fsts ark,t:result"
        index_cpu += cpu_of(_shell(index, work))
        search_cpu += cpu_of(_shell(search, work))
        size += (work / "index").stat().st_size
        for keyword, *numbers in map(str.split, (work / "result").read_text().splitlines()):
            rows.append((keyword, int(numbers[0]), int(numbers[1]), int(numbers[2]), float(numbers[3])))
    return Run(index_cpu, search_cpu, size, rows)


def time_kaldi(kaldi: Path, split: Path, archives: int | None = None) -> Run:
    """Kaldi's index of a split of the corpus, one for each archive, and its search for the known terms."""
    programs = kaldi_programs(kaldi)
    with tempfile.TemporaryDirectory() as work:
        return _run(programs, Path(work), _prepare(programs, Path(split), Path(work), archives))


def time_word_alignment(decode: Path) -> tuple[float, float]:
    """The CPU seconds to read and word-align a decode folder, and its seconds of speech."""
    source = read_lattices(decode)
    speech = sum(float(lattice.time[-1]) for lattice in source)
    return cpu_of_call(lambda: list(source), repeats=3), speech


def _time_kaldi_alignment(kaldi: Programs, decode: Path, work: Path) -> float:
    model, boundary = decode.parent / "final.mdl", decode.parent / "graph/phones/word_boundary.int"
    (work / "plain").write_bytes(b"".join(gzip.decompress(path.read_bytes()) for path in decode.glob("lat.*.gz")))
    files = shlex.join([str(boundary.absolute()), str(model.absolute())])
    return cpu_of(_shell(f"{kaldi('lattice-align-words')} {files} ark:plain ark:/dev/null", work), repeats=3)


def _agreement(theirs: Run, ours: Run) -> str:
    sums: dict[tuple[str, int], list[float]] = defaultdict(lambda: [0.0, 0.0])
    for side, run in enumerate((theirs, ours)):
        for keyword, utterance, _, _, cost in run.rows:
            sums[keyword, utterance][side] += math.exp(-cost)
    close = sum(abs(first - second) <= 0.01 for first, second in sums.values())
    return f"{close:,} of {len(sums):,} ({close / len(sums):.2%})"


def _scores(programs: Sequence[Programs], run: Run, split: Path, work: Path) -> list[str]:
    """Each compute-atwv's values for a run's posteriors, against the keywords' places in the reference."""
    from kwsfst.evaluation import Reference

    ids = {name: int(number) for name, number in map(str.split, (work / "utter_id").read_text().splitlines())}
    seconds = {name: float(length) for name, length in map(str.split, (split / "utt2dur").read_text().splitlines())}
    known = {line.split()[0] for line in (work / "keywords.int").read_text().splitlines()}
    terms = [term for term in read_kwlist(split / "kwlist.xml") if term.id in known]
    reference = Reference.read(split / "ref.rttm")
    with open(work / "hitlist", "w") as hitlist:
        for term, place, start, end, _ in zip(*reference.occurrences(terms), strict=True):
            print(
                terms[term].id, ids[reference.places[place][0]], round(100 * start), round(100 * end), 1, file=hitlist
            )
    best_first = sorted(run.rows, key=lambda row: row[4])
    (work / "hits").write_text("".join(f"{k} {u} {b} {e} {math.exp(-cost):.6f}\n" for k, u, b, e, cost in best_first))
    lines = (f"{program('compute-atwv')} {sum(seconds.values())} ark:hitlist ark:hits" for program in programs)
    outputs = (subprocess.run(_shell(line, work), check=True, capture_output=True, text=True).stdout for line in lines)
    return [", ".join(output.replace("aproximate ", "").replace(" =", "").splitlines()) for output in outputs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kaldi", type=Path, nargs="?")
    parser.add_argument("--corpus", type=Path, default=CORPUS)
    parser.add_argument("--archives", type=int, help="use only the first so many archives of dev")
    arguments = parser.parse_args()
    split, unit = arguments.corpus / "dev", inflate(arguments.corpus)
    kaldi = arguments.kaldi and kaldi_programs(arguments.kaldi)
    print(f"1 inflate = {unit:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        for name in ("indonesian", "punjabi"):
            decode = arguments.corpus.parent / "samples" / f"kaldi-{name}" / "exp/mono/decode"
            cpu, speech = time_word_alignment(decode)
            beside = f"; Kaldi {_time_kaldi_alignment(kaldi, decode, work) / unit:.3f}" if kaldi else ""
            print(f"Read and word-align {name} ({speech / 60:.0f} minutes): {cpu / unit:.3f} inflates{beside}")
        if not kaldi:
            return
        jobs = _prepare(kaldi, split, work, arguments.archives)
        # The first run compiles the kernels.
        _run(our_programs, work, 1)
        runs = {"Kaldi": _run(kaldi, work, jobs), "kwsfst": _run(our_programs, work, jobs)}
        for name, run in runs.items():
            times = f"index {run.index_cpu / unit:.1f} inflates, search {run.search_cpu / unit:.1f} inflates"
            print(f"{name}: {times}, {run.index_bytes / 1e6:.0f} MB, {len(run.rows):,} rows")
            theirs, ours = _scores([kaldi, our_programs], run, split, work)
            print(f"  by Kaldi's compute-atwv:  {theirs}\n  by kwsfst's compute-atwv: {ours}")
        print("Summed posteriors of a keyword in an utterance within 0.01:", _agreement(*runs.values()))


if __name__ == "__main__":
    main()
