"""DET, ROC and reliability plots, with several systems on one."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from kwsfst.errors import InputError, require
from kwsfst.evaluation.calibration import reliability
from kwsfst.evaluation.report import Report
from kwsfst.formats.text import File
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.output import replacing

log = logging.getLogger(__name__)

SUFFIXES = (".png", ".svg", ".pdf")
# Okabe and Ito's palette, which stays distinct under colour blindness. Dashes tell systems apart in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MISS_TICKS = np.array([0.1, 0.5, 1, 2, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 99, 99.9]) / 100
_ALARM_TICKS = np.array([1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.05, 0.2, 0.5, 0.8, 0.99])
_ROC_ALARMS_PER_HOUR = 10


def check_plot_path(path: File) -> None:
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"a plot's name must end in one of {', '.join(SUFFIXES)}.", path)
    require("matplotlib", "plot")


def plot(reports: Report | Mapping[str, Report], path: File, kind: str = "det") -> None:
    """Draws a "det", "roc" or "reliability" plot of one report, or of several by name."""
    if kind not in _KINDS:
        raise InputError(f"there is no plot {kind!r}. Choose from: {', '.join(_KINDS)}.")
    check_plot_path(path)
    # A bare Figure needs no display, and leaves pyplot's state alone.
    figure = require("matplotlib.figure", "plot").Figure(figsize=(6.4, 5.6), dpi=150, layout="constrained")
    axes = figure.subplots()
    axes.grid(color="0.9")
    axes.set_axisbelow(True)
    _KINDS[kind](axes, {"hits": reports} if isinstance(reports, Report) else reports)
    # Labels are passed by hand, because Matplotlib hides those that start with an underscore.
    lines = [line for line in axes.lines if line.get_gid() == "legend"]
    legend = figure.legend(lines, [line.get_label() for line in lines], loc="outside lower center", frameon=False)
    for text in legend.get_texts():
        text.set(parse_math=False, fontsize=9)
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower() or None)


def _curve(axes: Any, number: int, x: Array, y: Array, label: str, **style: Any) -> str:
    colour = _COLOURS[number % len(_COLOURS)]
    axes.plot(x, y, color=colour, linestyle=_DASHES[number % len(_DASHES)], label=label, gid="legend", **style)
    return colour


def _probit(rates: Any) -> Array:
    return np.array(list(map(NormalDist().inv_cdf, np.clip(np.atleast_1d(rates), 1e-12, 1 - 1e-12).tolist())))


def _corners(report: Report) -> tuple[Array, Array]:
    """The DET curve's false-alarm and miss rates, less the points inside its level runs."""
    _, alarms, misses = report.trials.det()
    turns = (np.diff(misses, prepend=2) != 0) | (np.diff(misses, append=-1) != 0)
    return alarms[turns], misses[turns]


def _probit_axis(set_ticks: Any, set_limits: Any, ticks: Array, rates: Array) -> tuple[float, float]:
    """Shows the fewest ticks that span `rates`, and returns the outer two."""
    first = np.clip(np.searchsorted(ticks, rates.min(), "right") - 1, 0, len(ticks) - 3)
    shown = ticks[first : max(np.searchsorted(ticks, rates.max()), first + 2) + 1]
    set_ticks(_probit(shown), [np.format_float_positional(100 * tick, 8, trim="-") for tick in shown])
    set_limits(*_probit(shown[[0, -1]]))
    return shown[0], shown[-1]


def _det(axes: Any, reports: Mapping[str, Report]) -> None:
    curves = [_corners(report) for report in reports.values()]
    alarms, misses = (np.concatenate(rates) for rates in zip(*curves, strict=True))
    misses = np.append(misses[alarms > 0] if alarms.any() else misses, [0.35, 0.85])
    alarms = alarms[alarms > 0] if alarms.any() else np.array([1e-5, 1e-3])
    left, right = _probit_axis(axes.set_xticks, axes.set_xlim, _ALARM_TICKS, alarms)
    low, high = _probit_axis(axes.set_yticks, axes.set_ylim, _MISS_TICKS, misses)

    def place(alarm: Any, miss: Any) -> tuple[Array, Array]:
        # A rate of 0 or 1 lies at infinity on these axes, so it is drawn on the edge.
        return _probit(np.clip(alarm, left, right)), _probit(np.clip(miss, low, high))

    grid = np.geomspace(left, right, 400)
    for value in (0.0, 0.2, 0.4, 0.6, 0.8):
        miss = 1 - value - next(iter(reports.values())).trials.beta * grid
        axes.plot(_probit(grid), _probit(miss), color="0.7", linewidth=0.7, zorder=1)
        if low < miss[0] < high:
            at = _probit(left)[0], _probit(miss[0])[0]
            axes.annotate(f"TWV {value:g}", at, (3, 2), textcoords="offset points", color="0.45", fontsize=7)
    for number, ((name, report), curve) in enumerate(zip(reports.items(), curves, strict=True)):
        colour = _curve(axes, number, *place(*curve), f"{name}: ATWV {report.atwv:.4f}, MTWV {report.mtwv:.4f}")
        if report.spoken_terms:
            det = report.trials.det()
            best = det.threshold == report.mtwv_threshold
            axes.plot(*place(report.p_false_alarm, report.p_miss), "o", color=colour, clip_on=False)
            axes.plot(*place(det.false_alarm[best], det.miss[best]), "D", color=colour, mfc="none", ms=8, clip_on=False)
    axes.set(xlabel="False alarm probability (%)", ylabel="Miss probability (%)")
    axes.set_title("Detection error trade-off (● decisions, ◇ best threshold)", fontsize=11)


def _roc(axes: Any, reports: Mapping[str, Report]) -> None:
    for number, (name, report) in enumerate(reports.items()):
        alarms, misses = _corners(report)
        per_hour, detected = np.append(0, alarms * 3600), np.append(0, 100 * (1 - misses))
        per_hour, detected = (
            np.append(per_hour, max(per_hour[-1], _ROC_ALARMS_PER_HOUR)),
            np.append(detected, detected[-1]),
        )
        colour = _curve(axes, number, per_hour, detected, f"{name}: FOM {report.fom:.4f}")
        axes.plot(report.p_false_alarm * 3600, 100 * (1 - report.p_miss), "o", color=colour)
    axes.set(xlim=(-0.1, _ROC_ALARMS_PER_HOUR), ylim=(0, 101))
    axes.set(xlabel="False alarms per term and hour", ylabel="Occurrences detected, averaged over terms (%)")
    axes.set_title("Receiver operating characteristic (● decisions)", fontsize=11)


def _reliability(axes: Any, reports: Mapping[str, Report]) -> None:
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    for number, (name, report) in enumerate(reports.items()):
        score, accuracy, hits = reliability(report.trials.score, report.trials.correct)
        if report.hits and not len(hits):
            log.warning("%s has no reliability curve: its scores are not between 0 and 1.", name)
        colour = _curve(
            axes, number, score, accuracy, f"{name}: NCE {report.nce:.3f}, ECE {report.ece:.3f}", marker="."
        )
        # Wilson's interval, which stays inside 0 to 1 and keeps its width in a bin that is all right or all wrong.
        spread = 1.96**2 / hits
        centre = (accuracy + spread / 2) / (1 + spread)
        half = np.sqrt(spread * accuracy * (1 - accuracy) + spread**2 / 4) / (1 + spread)
        axes.vlines(score, centre - half, centre + half, color=colour, linewidth=1, alpha=0.6)
    axes.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), xlabel="Score", ylabel="Share of hits that are correct")
    axes.set_title("Reliability, with 95% intervals", fontsize=11)


_KINDS: dict[str, Callable[[Any, Mapping[str, Report]], None]] = {"det": _det, "roc": _roc, "reliability": _reliability}
