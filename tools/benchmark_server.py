"""Sixteen clients on loopback, each asking again as soon as it is answered, while recordings are being added.

python -m tools.benchmark_server [CORPUS] [--seconds 60] [--clients 16]

It fails if any request gets a 5xx or no answer, or if the server's own memory grows by over a tenth from the
run's second quarter to its last.
"""

import argparse
import http.client
import itertools
import json
import multiprocessing
import random
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
import psutil

import kwsfst
from kwsfst.formats.term_list import read_terms
from tools.measure import CORPUS, KWSFST, inflate

MOST_REQUESTS = 100_000
ADD_EVERY = 2.0
ADD_AT_ONCE = 5


class Answer(NamedTuple):
    kind: str
    status: int
    seconds: float
    term: str


def _lattices(corpus: Path, split: str) -> Any:
    archives = sorted((corpus / split).glob("lat.*.gz"))
    return kwsfst.read_lattices(archives, words=corpus / "lang/words.txt", acoustic_scale=0.05)


def _add_recordings(corpus: Path, index: Path, ready: Any, done: Any) -> None:
    lattices = iter(_lattices(corpus, "train"))
    while batch := list(itertools.islice(lattices, ADD_AT_ONCE)):
        kwsfst.Index.build(index, batch, jobs=1)
        ready.set()
        if done.wait(ADD_EVERY):
            return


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
        found = ask("exact search" if exact else "fuzzy search", "/api/search", query)
        results = json.loads(found or b"{}")
        if results.get("marks"):
            answers[-1] = answers[-1]._replace(kind="search re-ranked by marks")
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


def _load(corpus: Path, index: Path, server: "subprocess.Popen[str]", seconds: float, clients: int) -> bool:
    assert server.stderr is not None
    for line in server.stderr:
        sys.stderr.write(line)
        if found := re.search(r"127\.0\.0\.1:(\d+)", line):
            port = int(found[1])
            break
    else:
        sys.exit("The server did not start.")
    threading.Thread(target=sys.stderr.writelines, args=(server.stderr,), daemon=True).start()
    terms = [term.text for term in read_terms(corpus / "dev/kwlist.xml")]
    spawn = multiprocessing.get_context("spawn")
    ready, done = spawn.Event(), spawn.Event()
    writer = spawn.Process(target=_add_recordings, args=(corpus, index, ready, done), daemon=True)
    writer.start()
    if not ready.wait(300):
        sys.exit("No recording could be added.")

    process, memory, before = psutil.Process(server.pid), [], kwsfst.Index.open(index).info()
    began, cpu = time.monotonic(), sum(process.cpu_times()[:2])
    with ThreadPoolExecutor(clients) as pool:
        work = [pool.submit(_client, port, terms, n, began + seconds, MOST_REQUESTS // clients) for n in range(clients)]
        while not all(one.done() for one in work):
            usage = process.memory_info()
            # Mapped index files count as resident, though the system can drop them at any time.
            memory.append(((usage.rss - getattr(usage, "shared", 0)) / 1e6, usage.rss / 1e6))
            time.sleep(0.25)
    elapsed, cpu = time.monotonic() - began, sum(process.cpu_times()[:2]) - cpu
    done.set()
    writer.join()
    after, answers = kwsfst.Index.open(index).info(), [answer for one in work for answer in one.result()]

    print("| Request | Count | Median, ms | 99th percentile, ms |\n|---|---|---|---|")
    for kind in [*sorted({answer.kind for answer in answers}), "all"]:
        times = [1000 * answer.seconds for answer in answers if kind in (answer.kind, "all")]
        print(f"| {kind} | {len(times):,} | {np.median(times):.0f} | {np.percentile(times, 99):.0f} |")
    statuses = Counter(answer.status for answer in answers)
    own, resident = np.array([np.median(quarter, axis=0) for quarter in np.array_split(np.array(memory), 4)]).T
    print(f"\n{len(answers) / elapsed:.0f} requests a second from {clients} clients over {elapsed:.0f} s")
    slowest = sorted(answers, key=lambda answer: -answer.seconds)[:3]
    print("slowest:", "; ".join(f"{one.kind} {one.term} ({one.seconds:.1f} s)" for one in slowest))
    print(f"statuses (0 is no answer): {dict(sorted(statuses.items()))}")
    print(f"server CPU: {cpu:.1f} s, {1000 * cpu / len(answers):.1f} ms a request; 1 inflate = {inflate(corpus):.2f} s")
    added, commits = (after[name] - before[name] for name in ("utterances", "generation"))
    print(f"added meanwhile: {added} recordings in {commits} commits")
    print(f"own memory by quarter, MB: {own.round().tolist()}; with mapped files: {resident.round().tolist()}")
    sound = all(200 <= status < 500 for status in statuses) and writer.exitcode == 0
    return bool(sound and own[3] <= 1.1 * own[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", nargs="?", type=Path, default=CORPUS)
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--clients", type=int, default=16)
    arguments = parser.parse_args()
    corpus = arguments.corpus
    with tempfile.TemporaryDirectory() as folder:
        index, lexicon = Path(folder, "dev.idx"), corpus / "lang/lexicon.txt"
        kwsfst.Index.build(index, _lattices(corpus, "dev"), lexicon=lexicon, audio=corpus / "dev/audio", jobs=1)
        with subprocess.Popen([*KWSFST, "serve", index, "--port", "0"], stderr=subprocess.PIPE, text=True) as server:
            try:
                passed = _load(corpus, index, server, arguments.seconds, arguments.clients)
            finally:
                server.terminate()
                server.wait()
    sys.exit(0 if passed else "FAILED: a request failed, or memory grew.")


if __name__ == "__main__":
    main()
