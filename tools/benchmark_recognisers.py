"""Search from recordings: accuracy beside text search, word times, and costs beside faster-whisper's.

python -m tools.benchmark_recognisers names CLIPS --recogniser openai/whisper-base [--recogniser wav2vec2] [--listen]
python -m tools.benchmark_recognisers language COMMON_VOICE/de
python -m tools.benchmark_recognisers times
python -m tools.benchmark_recognisers speed RECORDING...
python -m tools.benchmark_recognisers sizes CLIPS --recogniser whisper-tiny --recogniser whisper-small

CLIPS holds Common Voice's NAME.mp3. Decodes are kept as usual, so only `speed` and `sizes` repeat them.
"""

import argparse
import csv
import os
import re
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kwsfst
from kwsfst.audio.media import audio_duration, read_audio
from kwsfst.audio.stretches import RATE
from kwsfst.evaluation import Trials
from kwsfst.formats.data_files import read_transcripts
from kwsfst.formats.source import ReadOptions
from kwsfst.ingest.recognisers.protocol import Hardware
from kwsfst.ingest.recognisers.registry import recognisers_named
from kwsfst.ingest.recognisers.whisper import Whisper
from kwsfst.lattice.units import UNSPACED
from kwsfst.text.folding import fold
from kwsfst.text.words import indexed_words
from tools.measure import CORPUS, KWSFST, cpu_of

NAMES = CORPUS.parent / "names"
BASE = "openai/whisper-base"
PEER = """
import sys, faster_whisper
model = faster_whisper.WhisperModel(sys.argv[1], compute_type="int8", cpu_threads=1)
for path in sys.argv[2:]:
    list(model.transcribe(path, language="en", word_timestamps=True)[0])
"""


class Task(NamedTuple):
    """Clips with no word times. A hit is right if its clip holds its term: `spoken` has those pairs."""

    clips: list[Path]
    terms: list[str]
    spoken: set[tuple[int, str]]

    @classmethod
    def of_names(cls, clips: Path, split: Path, every: int = 1) -> "Task":
        names = [line.split()[0] for line in (split / "text").read_text().splitlines()][::every]
        terms = kwsfst.read_terms(split / "kwlist.xml")
        number = {term.kwid: i for i, term in enumerate(terms)}
        rows = map(str.split, (split / "occurrences.txt").read_text().splitlines())
        spoken = {(number[kwid], clip) for kwid, clip, *_ in rows if clip in names}
        return cls([clips / f"{name}.mp3" for name in names], [term.text for term in terms], spoken)

    @classmethod
    def of_language(cls, folder: Path) -> "Task":
        """Half of the clips. The terms come from all the sentences, so about half were never spoken."""
        with open(folder / "validated.tsv", encoding="utf-8") as file:
            rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
            texts = {folder / "clips" / row["path"]: fold(row["sentence"]) for row in rows}
        terms = sorted({term for text in texts.values() for term in _longest_words(text)})
        clips = list(texts)[::2]
        return cls(clips, terms, set(_text_search(terms, {clip.stem: texts[clip] for clip in clips})))

    def index(self, folder: Path, recognisers: Sequence[str]) -> kwsfst.Index:
        return kwsfst.Index.build(folder, kwsfst.read_lattices(self.clips, recogniser=recognisers))

    def label(self, places: Sequence[tuple[int, str]], score: np.ndarray) -> np.ndarray:
        """Each occurrence is found once, by its best hit."""
        best = {places[at]: at for at in np.argsort(score, kind="stable").tolist() if places[at] in self.spoken}
        return np.isin(np.arange(len(places)), list(best.values()))

    def report(self, name: str, places: Sequence[tuple[int, str]], probability: np.ndarray) -> None:
        term, accepted = np.array([term for term, _ in places], int), probability >= 0.5
        targets = np.bincount([term for term, _ in self.spoken], minlength=len(self.terms))
        trials = Trials.from_columns(probability, self.label(places, probability), term, targets, 1e6, accepted)
        absent = np.isin(np.flatnonzero(targets == 0), term[accepted]).mean()
        print(f"{name:14} F1 {trials.f1():.3f}  MAP {trials.mean_average_precision():.3f}  never spoken {absent:.1%}")

    def compare(self, index: kwsfst.Index, listen: bool) -> None:
        texts = {clip.stem: " ".join(turn.text for turn in index.transcript(clip.stem).turns) for clip in self.clips}
        found = list(_text_search(self.terms, texts))
        self.report("text search", found, np.ones(len(found)))
        for again in dict.fromkeys((False, listen)):
            began = time.process_time()
            hits = index.search(self.terms, listen=again)
            self.report("listen again" if again else "kwsfst", places_of(hits), hits.probability)
            if again:
                heard = np.isfinite(hits.features["listen.whisper.ratio"]).sum()
                print(f"{heard} hits heard again, in {time.process_time() - began:.0f} s of CPU")


def places_of(hits: kwsfst.Hits) -> list[tuple[int, str]]:
    return list(zip(hits.term.tolist(), (hit.recording for hit in hits), strict=True))


def _longest_words(text: str) -> list[str]:
    """A sentence's two longest words; or where there are no spaces, runs of Han or katakana of two to four letters."""
    if UNSPACED.search(text):
        words = re.findall("[\u4e00-\u9fff]{2,4}|[\u30a1-\u30fc]{3,}", text)
    else:
        words = [word for word in indexed_words(text) if word.isalpha() and len(word) >= 6]
    return sorted(words, key=len)[-2:]


def _plain(text: str) -> list[str]:
    return UNSPACED.sub(r" \1 ", re.sub(r"\W", " ", fold(text))).split()


def _text_search(terms: Sequence[str], texts: Mapping[str, str]) -> Iterable[tuple[int, str]]:
    def spaced(text: str) -> str:
        return f" {' '.join(_plain(text))} "

    texts = {name: spaced(text) for name, text in texts.items()}
    return ((i, name) for i, term in enumerate(map(spaced, terms)) for name, text in texts.items() if term in text)


def word_times(folder: Path, recognisers: Sequence[str], every: int) -> None:
    """How far the sure hits of the reference's longer words start from the reference's."""
    audio = sorted((CORPUS / "dev" / "audio").iterdir())[::every]
    index = kwsfst.Index.build(folder, kwsfst.read_lattices(audio, recogniser=recognisers))
    starts: dict[tuple[str, str], list[float]] = {}
    for row in map(str.split, (CORPUS / "dev" / "ref.rttm").read_text().splitlines()):
        if row[0] == "LEXEME" and row[1] in index.snapshot.audio and len(row[5]) >= 5:
            starts.setdefault((row[5].lower(), row[1]), []).append(float(row[3]))
    hits = index.search(sorted({word for word, _ in starts}), min_probability=0.9)
    said = [(hit.start, starts[key]) for hit in hits if (key := (hit.term, hit.recording)) in starts]
    errors = np.array([min((start - true for true in times), key=abs) for start, times in said])
    print(f"{len(errors)} sure hits: {(abs(errors) <= 0.2).mean():.1%} within 0.2 s; median {np.median(errors):+.2f} s")


def sizes(clips: Path, split: Path, names: Sequence[str], every: int) -> None:
    """Word errors and the cost of decoding alone, on the same clips."""
    said = dict(list(read_transcripts(split / "text").items())[::every])
    samples = [read_audio(clips / f"{clip}.mp3", None) for clip in said]
    references, seconds = [_plain(" ".join(words)) for words in said.values()], sum(map(len, samples)) / RATE
    print(f"{len(said)} clips, {sum(map(len, references))} words, {seconds:.0f} s")
    for recogniser in (recognisers_named([name], ReadOptions())[0] for name in names):
        recogniser.prepare("en")
        recogniser.decode([samples[0][:RATE]], "en", Hardware())
        began = time.process_time()
        decodes = recogniser.decode(samples, "en", Hardware())
        cost = (time.process_time() - began) / seconds
        best = (recogniser.lattices(decode, 0.0)[0].best_words() for decode in decodes)
        heard = [_plain(" ".join(word.word for word in words)) for words in best]
        errors = sum(map(_edit_distance, references, heard)) / sum(map(len, references))
        print(f"{recogniser.name}: {errors:.1%} word errors, {cost:.3f} s of CPU a second", flush=True)


def _edit_distance(said: Sequence[str], heard: Sequence[str]) -> int:
    row = list(range(len(heard) + 1))
    for i, word in enumerate(said, 1):
        above, row = row, [i]
        for j, other in enumerate(heard):
            row.append(min(above[j] + (word != other), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def _index_afresh(scratch: Path, paths: Sequence[Path], recognisers: Sequence[str], jobs: int) -> tuple[float, float]:
    """Seconds of CPU and of the clock."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    os.environ["KWSFST_DECODES"] = str(folder / "decodes")
    flags = [word for name in recognisers for word in ("--recogniser", name)]
    began = time.perf_counter()
    cpu = cpu_of([*KWSFST, "index", *paths, "-o", folder / "index", *flags, "-j", jobs])
    return cpu, time.perf_counter() - began


def speed(scratch: Path, paths: Sequence[Path], recognisers: Sequence[str]) -> None:
    """Both programs run the same converted weights on one thread. Only faster-whisper is told the language."""
    model, seconds = Whisper(recognisers[0]), sum(map(audio_duration, paths))
    converted = shutil.copytree(model.converted(), scratch / "model")
    shutil.copy(model.files.folder / "tokenizer.json", converted)
    (cpu, alone), (_, shared) = (_index_afresh(scratch, paths, recognisers, jobs) for jobs in (1, 2))
    print(f"kwsfst: {cpu / seconds:.3f} s of CPU a second; {alone / shared:.2f} times as fast on two cores", flush=True)
    peer = cpu_of([sys.executable, "-c", PEER, converted, *paths])
    print(f"faster-whisper: {peer / seconds:.3f} s of CPU a second; kwsfst takes {cpu / peer:.2f} times that")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("names", "language", "times", "speed", "sizes"))
    parser.add_argument("paths", type=Path, nargs="*")
    parser.add_argument("--recogniser", action="append")
    parser.add_argument("--split", type=Path, default=NAMES / "dev")
    parser.add_argument("--every", type=int, default=1, help="take only every Nth recording")
    parser.add_argument("--listen", action="store_true")
    arguments = parser.parse_args()
    what, paths, recognisers = arguments.what, arguments.paths, arguments.recogniser or [BASE]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if what in ("names", "language"):
            names = what == "names"
            task = Task.of_names(paths[0], arguments.split, arguments.every) if names else Task.of_language(paths[0])
            index = task.index(scratch / "index", recognisers)
            told = Counter(index.snapshot.origin(row).language for row in index.snapshot.rows().tolist())
            print(f"{len(task.clips)} clips, {len(task.spoken)} occurrences; languages: {dict(told)}")
            task.compare(index, arguments.listen)
        elif what == "times":
            word_times(scratch / "index", recognisers, arguments.every)
        elif what == "sizes":
            sizes(paths[0], arguments.split, recognisers, arguments.every)
        else:
            speed(scratch, paths, recognisers)


if __name__ == "__main__":
    main()
