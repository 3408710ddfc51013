"""Measures the readers of formats other than Kaldi's, and search from audio alone.

python -m tools.benchmark_formats [CORPUS] [--audio-minutes 10]
"""

import argparse
import os
import resource
import subprocess
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from kwsfst.api.index import Index
from kwsfst.audio.media import find_audio, read_audio
from kwsfst.formats.text import read_bytes, read_lines
from kwsfst.ingest.finder import read_lattices

RATE = 16000


def cpu(work: Callable[[], object]) -> float:
    """The CPU seconds of this process and its children."""

    def used() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    before = used()
    work()
    return used() - before


def spelled(text: str) -> np.ndarray:
    """CTC logits for a text: a peak for each letter and two blank frames, with noise that raises rivals."""
    columns = np.array([" abcdefghijklmnopqrstuvwxyz'".index(letter) for letter in text])
    path = np.stack([columns, np.full(len(text), 28), np.full(len(text), 28)], axis=1).ravel()
    return (np.random.default_rng(0).gumbel(0, 1.3, (len(path), 29)) + 14 * np.eye(29)[path]).astype(np.float32)


def readers(dev: Path, scratch: Path) -> None:
    inflate = cpu(lambda: subprocess.run(["gzip", "-t", *dev.glob("lat.*.gz")], check=True))
    print(f"1 inflate = {inflate:.2f} s\n\n| Input | Size | CPU seconds | Inflates |\n|---|---|---|---|")
    text = " ".join(line.split(None, 1)[1].lower() for _, line in read_lines(dev / "text"))[:10_000]
    np.save(scratch / "ctc.npy", spelled(text))
    links = sum(read_bytes(path).count(b"\nJ=") for path in (dev / "slf").iterdir())
    inputs = [
        ("SLF, gzipped", f"{links:,} links", dev / "slf", {}),
        ("Phone CTM", f"{len(read_lines(dev / 'phones.ctm')):,} lines", dev / "phones.ctm", {"unit": "phone"}),
        ("Word CTM with confidences", f"{len(read_lines(dev / 'words.ctm')):,} lines", dev / "words.ctm", {}),
        ("CTC matrix, synthetic", "10 minutes", scratch / "ctc.npy", {"frame_shift": 0.02}),
    ]
    for name, size, path, options in inputs:
        source = read_lattices(path, **options)
        seconds = min(cpu(lambda source=source: list(source)) for _ in range(3))
        print(f"| {name} | {size} | {seconds:.2f} | {seconds / inflate:.2f} |")


def join(dev: Path, minutes: float, path: Path) -> dict[str, list[float]]:
    """Writes utterances of all speakers end to end, and gives the middle of each reference word in that file."""
    import soundfile

    files, offsets, pieces = find_audio(dev / "audio"), {}, []
    for name in np.random.default_rng(0).permutation(sorted(files)).tolist():
        if (offset := sum(map(len, pieces)) / RATE) >= 60 * minutes:
            break
        offsets[name] = offset
        pieces.append(read_audio(files[name]))
    soundfile.write(path, np.concatenate(pieces), RATE)
    middles = defaultdict(list)
    for kind, name, _, start, length, word, *_ in (line.split() for _, line in read_lines(dev / "ref.rttm")):
        if kind == "LEXEME" and name in offsets:
            middles[word.lower()].append(offsets[name] + float(start) + float(length) / 2)
    return middles


def audio(dev: Path, minutes: float, scratch: Path) -> None:
    middles = join(dev, minutes, scratch / "joined.flac")
    os.environ.setdefault("KWSFST_DECODES", str(scratch / "decodes"))
    print()
    for name in ("first", "resumed"):
        seconds = cpu(lambda name=name: Index.build(scratch / name, read_lattices(scratch / "joined.flac")))
        print(f"Indexing {minutes:g} minutes of audio, {name} run: {seconds:.1f} CPU seconds")
    index = Index.open(scratch / "first")
    terms = sorted(word for word in middles if len(word) >= 6 and word in index.snapshot.vocabulary().ids)
    sure, found, errors = Counter(), set(), []
    for hit in index.search(terms, exact=True):
        error, nearest = min((abs(middle - (hit.start + hit.end) / 2), middle) for middle in middles[hit.term])
        found |= {(hit.term, nearest)} if error < 0.5 else set()
        if hit.posterior > 0.5:
            sure[error < 0.5] += 1
            errors += [error] * (error < 0.5)
    spoken = sum(len(middles[term]) for term in terms)
    print(f"{len(terms)} known words of six letters or more, spoken {spoken} times; {len(found)} have an exact hit")
    print(f"Hits of posterior above 0.5: {sure[True]} right, {sure[False]} wrong")
    print(f"Their distance from the reference: median {np.median(errors):.3f} s, 95% {np.quantile(errors, 0.95):.3f} s")
    print(f"Index: {index.info()['bytes'] / 1e6:.1f} MB in {index.info()['segments']} segments")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", nargs="?", type=Path, default=Path("../shared/corpus"))
    parser.add_argument("--audio-minutes", type=float, default=0, help="also decode and search this much of dev")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        readers(arguments.corpus / "dev", Path(scratch))
        if arguments.audio_minutes:
            audio(arguments.corpus / "dev", arguments.audio_minutes, Path(scratch))


if __name__ == "__main__":
    main()
