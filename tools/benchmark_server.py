"""Sixteen clients on loopback, each asking again as soon as it is answered, while recordings are being added.

python -m tools.benchmark_server [CORPUS] [--seconds 60] [--clients 16] [--model MODEL] [--beside OTHER_PYTHON]
    [--rounds 1]

OTHER_PYTHON is an interpreter that has another release installed, which is put under the same load in each round.

It fails if any request gets a 5xx or no answer, or if the server's own memory grows by over a tenth from the
run's second quarter to its last.
"""

import argparse
import http.client
import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
import psutil

from kwsfst.formats.term_list import read_terms
from tools.measure import CORPUS, inflate

MOST_REQUESTS = 100_000
FUZZY, RERANKED = "fuzzy search", "{}, re-ranked by marks"
# Each release writes its own index. This adds five recordings every two seconds, and prints a line each time.
ADD_RECORDINGS = """
import itertools, sys, time, kwsfst
index, words, *archives = sys.argv[1:]
lattices = iter(kwsfst.read_lattices(archives, words=words, acoustic_scale=0.05))
while batch := list(itertools.islice(lattices, 5)):
    kwsfst.Index.build(index, batch, jobs=1)
    print(flush=True)
    time.sleep(2)
"""


class Answer(NamedTuple):
    kind: str
    status: int
    seconds: float
    term: str


class Run(NamedTuple):
    """`slowdown` is the median time of a fuzzy search that is re-ranked, over that of one that is not."""

    rate: float
    slowdown: float
    passed: bool


def _client(port: int, terms: list[str], seed: int, until: float, most: int) -> list[Answer]:
    """Searches as the page does, fuzzy or exact; listens to one best hit in four, and marks one in twenty."""
    connection, chance, answers = http.client.HTTPConnection("127.0.0.1", port, timeout=30), random.Random(seed), []

    def ask(kind: str, path: str, parameters: dict[str, Any]) -> bytes | None:
        began = time.perf_counter()
        try:
            if kind == "mark":
                connection.request("POST", path, json.dumps(parameters).encode(), {"Content-Type": "application/json"})
            else:
                connection.request("GET", f"{path}?{urlencode(parameters)}")
            response = connection.getresponse()
            status, body = response.status, response.read()
        except (OSError, http.client.HTTPException):
            status, body = 0, b""
            connection.close()
        answers.append(Answer(kind, status, time.perf_counter() - began, parameters.get("q", "")))
        return body if status == 200 else None

    while time.monotonic() < until and len(answers) < most:
        exact, then = chance.random() < 0.5, chance.random()
        query = {"q": chance.choice(terms), "exact": exact, "context": True, "feedback": True}
        found = ask("exact search" if exact else FUZZY, "/api/search", query)
        results = json.loads(found or b"{}")
        if results.get("marks"):
            answers[-1] = answers[-1]._replace(kind=RERANKED.format(answers[-1].kind))
        if then < 0.25 and results.get("hits"):
            hit = results["hits"][0]
            span = {"start": hit["start"], "end": hit["end"]}
            ask("competing words", "/api/words", span | {"utterance": hit["utterance"]})
            clip = {"recording": hit["recording"], "start": max(hit["start"] - 1.5, 0), "end": hit["end"] + 1.5}
            if hit["context"]["audio"]:
                ask("audio", "/api/audio", clip)
            if then < 0.05:
                ask("mark", "/api/marks", span | {"term": hit["term"], "recording": hit["recording"], "right": True})
    connection.close()
    return answers


def _port_of(server: "subprocess.Popen[str]") -> int:
    assert server.stderr is not None
    for line in server.stderr:
        if found := re.search(r"127\.0\.0\.1:(\d+)", line):
            threading.Thread(target=sys.stderr.writelines, args=(server.stderr,), daemon=True).start()
            return int(found[1])
        sys.stderr.write(line)
    sys.exit("The server did not start.")


def _load(corpus: Path, process: psutil.Process, port: int, seconds: float, clients: int) -> Run:
    terms, memory = [term.text for term in read_terms(corpus / "dev/kwlist.xml")], []
    began, cpu = time.monotonic(), sum(process.cpu_times()[:2])
    with ThreadPoolExecutor(clients) as pool:
        work = [pool.submit(_client, port, terms, n, began + seconds, MOST_REQUESTS // clients) for n in range(clients)]
        while not all(one.done() for one in work):
            usage = process.memory_info()
            # Mapped index files count as resident, though the system can drop them at any time.
            memory.append(((usage.rss - getattr(usage, "shared", 0)) / 1e6, usage.rss / 1e6))
            time.sleep(0.25)
    elapsed, cpu = time.monotonic() - began, sum(process.cpu_times()[:2]) - cpu
    answers, medians = [answer for one in work for answer in one.result()], {}

    print("| Request | Count | Median, ms | 99th percentile, ms |\n|---|---|---|---|")
    for kind in [*sorted({answer.kind for answer in answers}), "all"]:
        times = [1000 * answer.seconds for answer in answers if kind in (answer.kind, "all")]
        medians[kind] = np.median(times)
        print(f"| {kind} | {len(times):,} | {medians[kind]:.0f} | {np.percentile(times, 99):.0f} |")
    statuses = Counter(answer.status for answer in answers)
    own, resident = np.array([np.median(quarter, axis=0) for quarter in np.array_split(np.array(memory), 4)]).T
    print(f"\n{len(answers) / elapsed:.0f} requests a second from {clients} clients over {elapsed:.0f} s")
    slowest = sorted(answers, key=lambda answer: -answer.seconds)[:3]
    print("slowest:", "; ".join(f"{one.kind} {one.term} ({one.seconds:.1f} s)" for one in slowest))
    print(f"statuses (0 is no answer): {dict(sorted(statuses.items()))}")
    print(f"server CPU: {cpu:.1f} s, {1000 * cpu / len(answers):.1f} ms a request; 1 inflate = {inflate(corpus):.2f} s")
    print(f"own memory by quarter, MB: {own.round().tolist()}; with mapped files: {resident.round().tolist()}")
    passed = all(200 <= status < 500 for status in statuses) and own[3] <= 1.1 * own[1]
    return Run(len(answers) / elapsed, medians.get(RERANKED.format(FUZZY), np.nan) / medians[FUZZY], bool(passed))


@contextmanager
def _running(*command: Any, **streams: Any) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(command, text=True, **streams) as process:
        try:
            yield process
        finally:
            process.terminate()


def _program(python: str) -> tuple[str, ...]:
    # Without -P, both interpreters would import the clone in which this runs.
    return python, "-P", "-m", "kwsfst"


def _build(python: str, corpus: Path, index: Path) -> None:
    options = ["--words", corpus / "lang/words.txt", "--acoustic-scale", "0.05"]
    options += ["--lexicon", corpus / "lang/lexicon.txt", "--audio", corpus / "dev/audio"]
    lattices = sorted((corpus / "dev").glob("lat.*.gz"))
    subprocess.run(
        [*_program(python), "index", *lattices, "-o", index, *options], check=True, stdout=subprocess.DEVNULL
    )


def _add_phones(python: str, corpus: Path, index: Path) -> None:
    """A trained model needs the phone decode."""
    command = [*_program(python), "index", corpus / "dev/phones.ctm", "--unit", "phone", "-o", index]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def _run(python: str, built: Path, options: argparse.Namespace) -> Run:
    """Each run has a new server, and its own copy of the index."""
    corpus, model = options.corpus, ["--model", options.model] if options.model else []
    additions = corpus / "lang/words.txt", *sorted((corpus / "train").glob("lat.*.gz"))
    with tempfile.TemporaryDirectory() as folder:
        index = shutil.copytree(built, Path(folder, "dev.idx"))
        with (
            _running(*_program(python), "serve", index, "--port", "0", *model, stderr=subprocess.PIPE) as server,
            _running(python, "-P", "-c", ADD_RECORDINGS, index, *additions, stdout=subprocess.PIPE) as writer,
        ):
            assert writer.stdout is not None
            port = _port_of(server)
            if not writer.stdout.readline():
                sys.exit("No recording could be added.")
            run = _load(corpus, psutil.Process(server.pid), port, options.seconds, options.clients)
            writing = writer.poll() in (None, 0)
            writer.terminate()
            print(f"commits meanwhile: {len(writer.stdout.read())}\n")
    return run._replace(passed=run.passed and writing)


def _spread(values: Iterable[float]) -> str:
    least, median, most = np.percentile(list(values), [0, 50, 100])
    return f"{median:.2f} ({least:.2f} to {most:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", nargs="?", type=Path, default=CORPUS)
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--clients", type=int, default=16)
    parser.add_argument("--model", type=Path, help="a model that every release in the run can read")
    parser.add_argument("--beside", metavar="OTHER_PYTHON")
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        pythons = [sys.executable, *filter(None, [options.beside])]
        indices = [(python, Path(folder, f"{number}.idx")) for number, python in enumerate(pythons)]
        for python, index in indices:
            _build(python, options.corpus, index)
            if options.model:
                _add_phones(python, options.corpus, index)
        rounds = [[_run(python, index, options) for python, index in indices] for _ in range(options.rounds)]
    print(f"Re-ranked, a fuzzy search takes {_spread(ours.slowdown for ours, *_ in rounds)} times as long.")
    if options.beside:
        print(f"In the other release it takes {_spread(theirs.slowdown for _, theirs in rounds)} times as long.")
        ratio = _spread(ours.rate / theirs.rate for ours, theirs in rounds)
        print(f"This code answers {ratio} times as many requests a second.")
    sys.exit(0 if all(ours.passed for ours, *_ in rounds) else "FAILED: a request failed, or memory grew.")


if __name__ == "__main__":
    main()
