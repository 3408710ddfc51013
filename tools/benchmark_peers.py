"""kwsfst beside the text engines that a transcript's owner would use, SQLite FTS5 and Tantivy, on the same text.

    python -m tools.benchmark_peers [--copies 74] [--rounds 5]

The text is Google's transcript of the company calls' `dev`, repeated under new ids. kwsfst reads it as CTM files. The
peers are handed its passages ready-made, each with its recording and start time. A passage ends at a pause that
kwsfst's phrases do not cross. Each engine has one core, and gives a phrase's best ten with their recordings and times.
"""

import argparse
import gzip
import logging
import sqlite3
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import tantivy

import kwsfst
from kwsfst.search.exact import MAX_SILENCE
from tools.earnings import EARNINGS
from tools.experiment_corpus import print_table
from tools.measure import CORPUS, cpu_of_call, inflate, size_of

BEST = 10
Search = Callable[[str], list[tuple[str, float]]]


class Passage(NamedTuple):
    recording: str
    start: float
    text: str


class Text(NamedTuple):
    files: list[Path]
    passages: list[Passage]


def copied(transcript: Path, copies: int, folder: Path) -> Text:
    rows = [line.split(" ", 1) for line in gzip.decompress(transcript.read_bytes()).decode().splitlines()]
    files = [folder / f"{copy}.ctm" for copy in range(copies)]
    for copy, file in enumerate(files):
        file.write_text("".join(f"{recording}~{copy} {rest}\n" for recording, rest in rows))
    once, ended = list[Passage](), 0.0
    for recording, rest in rows:
        _, start, length, word, *_ = rest.split()
        if once and once[-1].recording == recording and float(start) - ended <= MAX_SILENCE + 1e-6:
            once[-1] = once[-1]._replace(text=f"{once[-1].text} {word}")
        else:
            once.append(Passage(recording, float(start), word))
        ended = float(start) + float(length)
    return Text(files, [each._replace(recording=f"{each.recording}~{copy}") for copy in range(copies) for each in once])


class Kwsfst:
    name = "kwsfst"

    def build(self, text: Text, folder: Path) -> None:
        kwsfst.Index.build(folder, kwsfst.read_lattices(text.files), tiers=["word"], jobs=1)

    def open(self, folder: Path) -> Search:
        index = kwsfst.Index.open(folder)
        return lambda phrase: [(hit.recording, hit.start) for hit in index.search(phrase, exact=True, limit=BEST)]


class Fts5:
    name = "SQLite FTS5"

    def build(self, text: Text, folder: Path) -> None:
        with sqlite3.connect(folder / "passages.db") as database:
            database.execute("CREATE VIRTUAL TABLE passages USING fts5(recording UNINDEXED, start UNINDEXED, text)")
            database.executemany("INSERT INTO passages VALUES (?, ?, ?)", text.passages)
            database.execute("INSERT INTO passages(passages) VALUES ('optimize')")
        database.close()

    def open(self, folder: Path) -> Search:
        database = sqlite3.connect(folder / "passages.db")
        database.execute(f"PRAGMA mmap_size = {1 << 30}")
        query = f"SELECT recording, start FROM passages WHERE passages MATCH ? ORDER BY rank LIMIT {BEST}"
        return lambda phrase: database.execute(query, (f'"{phrase}"',)).fetchall()


class Tantivy:
    name = "Tantivy"

    def build(self, text: Text, folder: Path) -> None:
        fields = tantivy.SchemaBuilder().add_text_field("recording", stored=True, tokenizer_name="raw")
        schema = fields.add_float_field("start", stored=True).add_text_field("text", stored=True).build()
        writer = tantivy.Index(schema, str(folder)).writer(heap_size=500_000_000, num_threads=1)
        for passage in text.passages:
            writer.add_document(tantivy.Document(**passage._asdict()))
        writer.commit()
        writer.wait_merging_threads()

    def open(self, folder: Path) -> Search:
        index = tantivy.Index.open(str(folder))
        searcher = index.searcher()

        def search(phrase: str) -> list[tuple[str, float]]:
            found = searcher.search(index.parse_query(f'"{phrase}"', ["text"]), BEST, count=False)
            documents = (searcher.doc(address) for _, address in found.hits)
            return [(document.get_first("recording"), document.get_first("start")) for document in documents]

        return search


def seconds_each(search: Search, phrases: Sequence[str]) -> list[float]:
    """Each phrase is asked once, of an index that was just opened and has answered only two others."""
    search("good morning")
    search("year over year")
    seconds = []
    for phrase in phrases:
        began = time.process_time()
        search(phrase)
        seconds.append(time.process_time() - began)
    return seconds


def spoken_phrases(terms: Path, searches: Sequence[Search]) -> list[str]:
    """The names of several words that every engine finds."""
    names = [term.text for term in kwsfst.read_terms(terms) if len(term.words) > 1]
    return [name for name in names if all(search(name) for search in searches)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--earnings", type=Path, default=EARNINGS)
    parser.add_argument("--corpus", type=Path, default=CORPUS, help="for the unit of time")
    parser.add_argument("--copies", type=int, default=74)
    parser.add_argument("--rounds", type=int, default=5)
    options, engines = parser.parse_args(), (Kwsfst(), Fts5(), Tantivy())
    logging.getLogger("kwsfst").setLevel(logging.ERROR)
    dev, unit = options.earnings / "dev", inflate(options.corpus)
    with tempfile.TemporaryDirectory(prefix="kwsfst-peers-") as scratch:
        text = copied(dev / "google.ctm.gz", options.copies, Path(scratch))
        Kwsfst().build(text._replace(files=text.files[:1]), Path(scratch, "warm"))  # Compiles the kernels.
        folders, costs = {engine: Path(tempfile.mkdtemp(dir=scratch)) for engine in engines}, {}
        for engine, folder in folders.items():
            costs[engine] = cpu_of_call(lambda: engine.build(text, folder)) / unit  # noqa: B023
        phrases = spoken_phrases(dev / "kwlist.xml", [engine.open(folders[engine]) for engine in reversed(engines)])
        rounds = [
            {engine: seconds_each(engine.open(folders[engine]), phrases) for engine in engines}
            for _ in range(options.rounds)
        ]
        rows = [
            [engine.name, f"{costs[engine]:.1f}", f"{size_of(folders[engine]) / 1e6:.0f}"]
            + [f"{1000 * statistics.median(middle(each[engine]) for each in rounds):.2f}" for middle in _MIDDLES]
            for engine in engines
        ]
    title = (
        f"{options.copies} copies, {len(text.passages):,} passages, {len(phrases)} phrases. An inflate is {unit:.2f} s."
    )
    print_table(title, ["Engine", "Inflates to index", "MB", "Best ten, median ms", "Mean ms"], rows)
    for middle in _MIDDLES:
        times = ([middle(each[engine]) for engine in engines] for each in rounds)
        ratios = sorted(ours / min(theirs) for ours, *theirs in times)
        spread = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        print(f"By the {middle.__name__}, kwsfst takes {spread} times as long as the faster peer.")


_MIDDLES = (statistics.median, statistics.mean)

if __name__ == "__main__":
    main()
