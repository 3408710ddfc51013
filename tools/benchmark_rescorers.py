"""Times each lattice rescorer: training on `train`'s terms, and rescoring every candidate of `dev`'s.

    python -m tools.benchmark_rescorers [CORPUS]

Each is timed alone, so each pays for restoring the lattices, which rescorers share in a search.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

from kwsfst.api.index import Index
from kwsfst.confidence.papers.nbest import NBestRescorer
from kwsfst.confidence.papers.sausage_crf.rescorer import SausageCrf
from kwsfst.confidence.papers.term_crf.rescorer import TermCrf
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.evaluation import align
from kwsfst.formats.language_model import POCKETSPHINX
from kwsfst.values.hits import Hits
from tools.experiment_corpus import arguments, print_table, splits
from tools.measure import inflate, size_of


def reopened(hits: Hits, index: Index) -> Hits:
    return hits.replace(snapshot=Index.open(index.path).snapshot)


def main() -> None:
    options = arguments(__doc__).parse_args()
    unit, rows = inflate(options.corpus), []
    with splits(options, ("word", "grapheme")) as (train, dev):
        taught, asked = (split.index.search(split.terms, normalise="none") for split in (train, dev))
        truth = align(taught, train.reference).correct, train.transcripts, train.speakers
        data = TrainingData(train.index.snapshot, taught, *truth, language_model=Path(POCKETSPHINX))
        for kind in (NBestRescorer, TermCrf, SausageCrf):
            hits, began = reopened(taught, train.index), time.process_time()
            rescorer, _ = kind.train(replace(data, snapshot=hits.snapshot, hits=hits))
            training = time.process_time() - began
            with tempfile.TemporaryDirectory() as folder:
                rescorer.save(Path(folder))
                began = time.process_time()
                kind.load(Path(folder))(reopened(asked, dev.index))
                rescoring, size = time.process_time() - began, size_of(Path(folder))
            rows.append((kind.name, f"{training / unit:.1f}", f"{rescoring / unit:.1f}", f"{size / 1e6:.1f}"))
    title = f"{len(taught)} training hits and {len(asked)} to rescore. One inflate is {unit:.2f} s."
    print_table(title, ("Rescorer", "Training, inflates", "Loading and rescoring, inflates", "MB"), rows)


if __name__ == "__main__":
    main()
