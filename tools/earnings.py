"""The company calls of `../shared/earnings`, as indexes."""

from pathlib import Path

import kwsfst

EARNINGS = Path("../shared/earnings")
STRONG, WEAK = ("google", "amazon", "rev"), "librispeech"
RECOGNISERS = (*STRONG, WEAK)


def index_of(transcript: Path, work: Path) -> kwsfst.Index:
    """The index of a data set's CTM file. It is built once, and kept in `work`."""
    split = transcript.parent
    path = work / f"{split.parent.name}-{split.name}-{transcript.name.partition('.')[0]}.idx"
    if path.exists():
        return kwsfst.Index.open(path)
    work.mkdir(parents=True, exist_ok=True)
    return kwsfst.Index.build(path, kwsfst.read_lattices(transcript, utt2dur=split / "utt2dur"))
