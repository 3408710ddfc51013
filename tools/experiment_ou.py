"""Table 1 of Ou and Luo, "CRF-Based Confidence Measures of Recognized Candidates for Lattice-Based Audio Indexing".

    python -m tools.experiment_ou [CORPUS] [--lm pocketsphinx]

Models are fitted on `train` and measured on `dev`. The confidence EER is over all candidates of the sausages, with
95% intervals by resampling speakers. The search EER is over the known terms' matches in the sausages, resampling
terms. A second table gives the size and the ATWV of an index of sausages.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kwsfst.api.index import Index
from kwsfst.confidence.papers.sausage_crf.features import FEATURES
from kwsfst.confidence.papers.sausage_crf.rescorer import SausageCrf
from kwsfst.evaluation import align, normalised_cross_entropy
from kwsfst.formats.language_model import POCKETSPHINX, LanguageModel, read_language_model
from kwsfst.lattice.sausage import Sausage, sausage_lattice
from kwsfst.runtime.arrays import Array
from tools.experiment_corpus import Curves, Split, arguments, draws, interval, print_table, splits

# The features, and the paper's confidence EER and search EER.
ROWS = {
    "Posterior (baseline)": ((), 42.63, 25.70),
    "fbconf": (("fbconf",), 41.58, 24.83),
    "lmbb": (("lmbb",), 42.96, 26.50),
    "fbconf + lmbb": (("fbconf", "lmbb"), 41.20, 24.53),
    "fbconf, in context": (("fbconf context",), 40.51, 23.98),
    "lmbb, in context": (("lmbb context",), 41.52, 25.50),
    "fbconf + lmbb, in context": (("fbconf context", "lmbb context"), 40.13, 23.24),
    "All of those, with continuous features": (tuple(name for name in FEATURES if name != "acoustic"), None, None),
    "With acoustic features too (the rescorer)": (FEATURES, None, None),
}


def labelled(split: Split) -> tuple[list[Sausage], list[Array]]:
    sausages = [Sausage.of(split.index.snapshot.lattice(row)) for row in split.transcripts]
    return sausages, [sausage.align(said) for sausage, said in zip(sausages, split.transcripts.values(), strict=True)]


def eer_table(train: Split, dev: Split, language_model: LanguageModel) -> SausageCrf:
    """Returns the last row's model."""
    training, (sausages, labels) = labelled(train), labelled(dev)
    models = {name: SausageCrf.fit(*training, row[0], language_model) for name, row in ROWS.items() if row[0]}
    correct = np.concatenate(labels)
    speaker = np.unique(list(dev.speakers.values()), return_inverse=True)[1].repeat(list(map(len, labels)))
    *_, full = models.values()
    hits = full(dev.index.search(dev.known_terms, exact=True, normalise="none"))
    hits = hits[hits.features["sausage.posterior"] > 0]
    right = align(hits, dev.reference).correct

    rows, baseline = [], []
    for name, (_, *papers) in ROWS.items():
        model = models.get(name)
        confidence = np.concatenate([model.confidences(s) if model else s.posterior for s in sausages])
        found = model(hits).features["sausage"] if model else hits.features["sausage.posterior"]
        errors = (
            Curves.of(confidence, correct, speaker, draws(speaker.max() + 1)).equal_error_rate(),
            Curves.of(found, right, hits.term, draws(len(hits.terms))).equal_error_rate(),
        )
        baseline = baseline or list(zip(errors, papers, strict=True))
        row = [name]
        for eer, paper, (base, paper_base) in zip(errors, papers, baseline, strict=True):
            row += [f"{eer[0]:.2%}", interval(100 * (eer - base), "+.2f") if model else ""]
            row.append("" if paper is None else f"{paper - paper_base:+.2f}" if model else f"{paper:.2f}%")
        rows.append([*row, f"{normalised_cross_entropy(confidence, correct):.3f}"])
    header = ("Features", "Confidence EER", "Change", "Paper", "Search EER", "Change", "Paper", "Confidence NCE")
    print_table(
        f"{len(correct)} candidates ({correct.sum()} right); {len(hits)} matches ({right.sum()}):", header, rows
    )

    classes = Curves.of(
        np.searchsorted(full.features.edges, np.concatenate([s.posterior for s in sausages])),
        correct,
        speaker,
        draws(speaker.max() + 1),
    )
    print(
        f"\nThe six classes of fbconf alone, with no CRF, have a confidence EER of {classes.equal_error_rate()[0]:.2%}."
    )
    return full


def tier_table(dev: Split, model: SausageCrf) -> None:
    lattices = [dev.index.snapshot.lattice(row) for row in dev.transcripts]
    forms = {
        "Lattices": lambda lattice: lattice,
        "Sausages with posteriors": sausage_lattice,
        "Sausages with the CRF's confidences": model.sausage_lattice,
        "Sausages of the words above 0.01": lambda lattice: sausage_lattice(lattice, least_posterior=0.01),
    }
    rows: list[Sequence[object]] = []
    values = []
    for name, form in forms.items():
        with tempfile.TemporaryDirectory() as folder:
            index = Index.build(Path(folder) / "index", map(form, lattices), tiers=["word"])
            hits, info = index.search(dev.known_terms, exact=True), index.info()
            trials = align(hits, dev.reference, dev.folder / "ecf.xml").trials
        values.append(draws(trials.spoken.sum()) @ trials.twv_by_term()[trials.spoken] / trials.spoken.sum())
        change = interval(values[-1] - values[0], "+.4f") if rows else ""
        size = info["units"]["word"]["arcs"], f"{info['bytes'] / 1e6:.1f}"
        rows.append((name, *size, f"{trials.atwv():.4f}", change, f"{trials.stwv():.4f}"))
    print_table("Exact search for the known terms:", ("Index", "Arcs", "MB", "ATWV", "Change", "STWV"), rows)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--lm", default=POCKETSPHINX, help="the recogniser's language model")
    options = parser.parse_args()
    with splits(options) as (train, dev):
        tier_table(dev, eer_table(train, dev, read_language_model(options.lm)))


if __name__ == "__main__":
    main()
