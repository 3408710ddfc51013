"""An alignment as KWSEval's alignment.csv."""

import math
from typing import TextIO

import numpy as np

from kwsfst.evaluation.alignment import Alignment
from kwsfst.formats.columns import each_distinct, write_rows
from kwsfst.formats.hit_lists import csv_text
from kwsfst.runtime.arrays import Array

_HEADER = "language,file,channel,termid,term,ref_bt,ref_et,sys_bt,sys_et,sys_score,sys_decision,alignment\n"
# By twice the decision plus the truth; the last is an occurrence with no hit.
_OUTCOMES = np.array(["NO,CORR!DET\n", "NO,MISS\n", "YES,FA\n", "YES,CORR\n", ",MISS\n"], object)


def write_alignment(alignment: Alignment, stream: TextIO) -> None:
    """A row for each scored hit and each occurrence that has none, in order of term, recording and time."""
    hits, found = alignment.hits[alignment.scored], alignment.occurrences
    paired = alignment.occurrence[alignment.scored]
    alone = np.setdiff1d(np.arange(len(found.term)), paired)
    term = np.append(hits.term, found.term[alone])
    place = np.append(alignment.place[alignment.scored], found.place[alone])
    outcome = np.append(2 * hits.decision + (paired >= 0), np.full(len(alone), 4))
    # Position -1 picks the NaN on the end.
    spoken = [np.append(times, np.nan)[np.append(paired, alone)] for times in (found.start, found.end)]
    heard = [np.append(column, np.full(len(alone), np.nan)) for column in (hits.start, hits.end, hits.score)]
    order = np.lexsort((outcome, *heard[::-1], np.fmin(spoken[0], heard[0]), place, term))

    def cells(column: Array, template: str) -> Array:
        return each_distinct(column[order], lambda value: "," if math.isnan(value) else template % value)

    stream.write(_HEADER)
    columns: list[str | Array] = [
        csv_text(getattr(hits.terms, "language", "")) + ",",
        each_distinct(place[order], lambda row: "".join(f"{csv_text(name)}," for name in alignment.places[row])),
        each_distinct(term[order], lambda row: f"{csv_text(hits.terms[row].id)},{csv_text(hits.terms[row].text)},"),
        *(cells(times, "%.3f,") for times in (*spoken, *heard[:2])),
        cells(heard[2], "%.7g,"),
        _OUTCOMES[outcome[order]],
    ]
    write_rows(stream, len(order), columns)
