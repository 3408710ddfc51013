"""Alignment of hits with a reference, and the metrics over it."""

from kwsfst.evaluation.alignment import Alignment, align
from kwsfst.evaluation.alignment_csv import write_alignment
from kwsfst.evaluation.calibration import (
    equal_error_rate,
    expected_calibration_error,
    normalised_cross_entropy,
    reliability,
)
from kwsfst.evaluation.plots import plot
from kwsfst.evaluation.reference import Reference
from kwsfst.evaluation.report import Figures, Report, compare, score
from kwsfst.evaluation.resampling import bootstrap, paired_bootstrap
from kwsfst.evaluation.trials import Trials

__all__ = [
    "Alignment",
    "Figures",
    "Reference",
    "Report",
    "Trials",
    "align",
    "bootstrap",
    "compare",
    "equal_error_rate",
    "expected_calibration_error",
    "normalised_cross_entropy",
    "paired_bootstrap",
    "plot",
    "reliability",
    "score",
    "write_alignment",
]
