"""Copy the part of the corpus that no model trained on LibriSpeech has heard: the speakers of `dev-other`.

    python -m tools.unheard_speakers OUTPUT [CORPUS]

Every other tool takes OUTPUT as its corpus.
"""

import argparse
import gzip
import re
from itertools import pairwise
from pathlib import Path

from tools.measure import CORPUS

SPEAKERS = {
    "train": (700, 1650, 1686, 3660, 3915, 4572, 4831, 6123, 6599, 7641, 8254),
    "dev": (1255, 1630, 1701, 3663, 4323, 4570, 5849, 6467, 7601, 8173, 8288),
}
_UTTERANCE = re.compile(r"(\d+)-\d+-\d{4}")
_AFTER_A_KEY = b" \xd6\xfd\xb2\x7e"


def copy_lattices(source: Path, target: Path, names: list[str], kept: set[str]) -> None:
    data, keys = gzip.decompress(source.read_bytes()), tuple(sorted(map(str.encode, names), key=len, reverse=True))
    ends = [found.start() for found in re.finditer(_AFTER_A_KEY, data)]
    entries = [(key, end - len(key)) for end in ends for key in keys if data.endswith(key, 0, end)]
    pieces = [
        data[low:high] for (key, low), (_, high) in pairwise([*entries, (b"", len(data))]) if key.decode() in kept
    ]
    if pieces:
        target.write_bytes(gzip.compress(b"".join(pieces), 1))


def copy_split(source: Path, target: Path, speakers: tuple[int, ...]) -> None:
    target.mkdir(parents=True)
    seconds = dict(map(str.split, (source / "utt2dur").read_text().splitlines()))
    kept = {name for name in seconds if int(name.split("-")[0]) in speakers}
    for name in ("audio", "kwlist.xml", "spk2gender"):
        (target / name).symlink_to((source / name).resolve())
    for name in ("ecf.xml", "phones.ctm", "ref.rttm", "text", "utt2dur", "utt2spk", "words.ctm"):
        lines = (source / name).read_text().splitlines(keepends=True)
        text = "".join(line for line in lines if not (found := _UTTERANCE.search(line)) or found[0] in kept)
        total = sum(float(seconds[name]) for name in kept)
        (target / name).write_text(re.sub(r'(?<=source_signal_duration=")[\d.]+', f"{total:.2f}", text))
    for archive in source.glob("lat.*.gz"):
        copy_lattices(archive, target / archive.name, list(seconds), kept)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("corpus", nargs="?", type=Path, default=CORPUS)
    options = parser.parse_args()
    for split, speakers in SPEAKERS.items():
        copy_split(options.corpus / split, options.output / split, speakers)
    (options.output / "lang").symlink_to((options.corpus / "lang").resolve())


if __name__ == "__main__":
    main()
