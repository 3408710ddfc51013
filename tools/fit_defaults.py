"""Fit what a search with no model uses: the ARPAbet confusions and the weights. Only `train` is read.

python -m tools.fit_defaults train.idx
"""

import argparse
import json
from pathlib import Path

import numpy as np

import kwsfst
from kwsfst.confidence.calibrators.weights import Weights
from kwsfst.evaluation.transcripts import transcripts_of
from kwsfst.index.spellers import spellers_of
from kwsfst.query.confusion import HEARD, SAID, Confusions
from kwsfst.search.candidates import KEPT
from kwsfst.search.confusion_counts import align_confusions
from kwsfst.search.gathering import gather
from kwsfst.search.matching import Matching, compile_terms
from kwsfst.search.searcher import Searcher
from kwsfst.training.terms import pick_terms
from kwsfst.training.train import label
from tools.measure import CORPUS

PACKAGE = Path(kwsfst.__file__).parent
SETS = ((), ("grapheme",), ("phone", "grapheme"), ("phone", "grapheme", "decoded-phone"), ("decoded-phone",))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("index", type=Path, help="corpus/train, with its lexicon and its phone decode")
    parser.add_argument("--corpus", type=Path, default=CORPUS)
    parser.add_argument("--terms", type=int, default=3000)
    arguments = parser.parse_args()
    snapshot = kwsfst.Index.open(arguments.index).snapshot
    transcripts = transcripts_of(snapshot, arguments.corpus / "train" / "ref.rttm")
    tiers = {tier.name: tier for tier in snapshot.tiers}

    # Without contexts, which would say more of this recogniser than of English.
    counted = align_confusions(snapshot, tiers["phone"], spellers_of(snapshot), transcripts)
    events = counted.events * np.isin(np.arange(5), (SAID, HEARD))
    english = Confusions.count(counted.units, events, counted.weight)
    (PACKAGE / "query" / "arpabet.json").write_text(json.dumps(english.as_json(), separators=(",", ":")) + "\n")

    terms, fitted = pick_terms(transcripts.values(), snapshot.vocabulary(), arguments.terms, 0), []
    for names in SETS:
        searcher = Searcher(
            snapshot, [tiers[name] for name in names], dict.fromkeys(("phone", "decoded-phone"), english)
        )
        hits = gather(searcher, compile_terms(searcher.snapshot, terms, Matching()), Matching(), KEPT).candidates
        first_guess = np.nan_to_num(hits.features["exact"]) + 1e-3 * np.nan_to_num(hits.features[(*names, "exact")[0]])
        correct, _ = label(hits.replace(score=first_guess), transcripts)
        weight = 1 / np.sqrt(np.maximum(hits.features["count"], 1))
        weights = Weights.fit(hits, correct, weight, names, None)
        fitted.append(weights.as_json())
        print(f"{', '.join(names) or 'words alone'}: {len(hits):,} candidates, {correct.sum():,} right", flush=True)
    (PACKAGE / "confidence" / "calibrators" / "weights.json").write_text(
        json.dumps(fitted, separators=(",", ":")) + "\n"
    )


if __name__ == "__main__":
    main()
