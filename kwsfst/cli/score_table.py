"""The tables that `kwsfst score` prints."""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

_AVERAGES = ("atwv", "mtwv", "otwv", "stwv", "fom")
_COUNTS = ("targets", "correct", "false_alarms", "misses")
_HEADINGS = [name.capitalize().replace("_", " ") for name in _COUNTS] + [name.upper() for name in _AVERAGES]
_LABELS = {
    **{name: name.upper() for name in _AVERAGES},
    "mtwv_threshold": "MTWV's threshold",
    "precision": "Precision",
    "recall": "Recall",
    "f1": "F1, of all terms",
    "map": "Mean average precision",
    "p_miss": "P(miss)",
    "p_false_alarm": "P(false alarm)",
    "miss_rate": "P(miss) at P(false alarm) {false_alarm_rate:g}",
    "eer": "Equal error rate",
    "nce": "Normalised cross-entropy",
    "ece": "Calibration error",
    "hits": "Hits",
    "correct": "Correct",
    "misses": "Misses",
    "false_alarms": "False alarms",
    "unspoken_false_alarms": "  and on terms never spoken",
    "unspoken_accepted": "Share of those terms accepted",
    "likely.f1": "From {likely[by]} 0.5: F1",
    "likely.unspoken_accepted": "  and share of unspoken terms accepted",
}

Values = Mapping[str, Any]


def score_tables(systems: Mapping[str, Values], comparisons: Sequence[Values]) -> Iterator[str]:
    """The lines that show the same values as the JSON."""
    first = next(iter(systems.values()))
    yield (
        f"{first['terms']} terms, of which {first['spoken_terms']} are spoken, {first['targets']} times in all, "
        f"in {first['duration']:.1f} s of speech."
    )
    yield ""
    header = [""]
    rows = {key: [label.format(**first)] for key, label in _LABELS.items()}
    for name, values in systems.items():
        intervals = values.get("intervals")
        values = {**values, **{f"likely.{key}": value for key, value in values["likely"].items()}}
        header += [name, "95% interval"] if intervals else [name]
        for key, row in rows.items():
            row.append(_cell(values[key], ".3g" if key == "p_false_alarm" else ".6g" if "threshold" in key else ".4f"))
            if intervals:
                row.append(_span(*intervals[key]) if key in intervals else "")
    yield from _aligned([header, *rows.values()])

    for comparison in comparisons:
        gains = [[f"{comparison['system']} less {comparison['baseline']}", "Gain", "95% interval", "p"]]
        for key in _AVERAGES:
            gain = comparison[key]
            span = _span(gain["low"], gain["high"])
            gains.append([key.upper(), _cell(gain["mean"], "+.4f"), span, _cell(gain["p_value"], ".3f")])
        yield ""
        yield from _aligned(gains)

    for name, values in systems.items():
        groups = [
            [f"{attribute} = {value}", str(figures["spoken_terms"]), *_figures(figures)]
            for attribute, group in values["attributes"].items()
            for value, figures in group.items()
        ]
        title = name if len(systems) > 1 else ""
        if values["reliability"]:
            yield ""
            yield from _aligned(
                [
                    [f"{title} {values['likely']['by'].capitalize()}".strip(), "Hits", "Mean", "Right"],
                    *map(_band, values["reliability"]),
                ]
            )
        if groups:
            yield ""
            yield from _aligned([[title, "Spoken terms", *_HEADINGS], *groups])
        if "per_term" in values:
            terms = [[row["kwid"], row["term"], *_figures(row)] for row in values["per_term"]]
            yield ""
            yield from _aligned([[title or "Id", "Term", *_HEADINGS], *terms], left=2)


def _cell(value: float | None, style: str = ".4f") -> str:
    return "-" if value is None else str(value) if isinstance(value, int) else format(value, style)


def _span(low: float | None, high: float | None) -> str:
    return "-" if low is None else f"{_cell(low)} to {_cell(high)}"


def _band(row: Values) -> list[str]:
    fifth = min(int(row["probability"] * 5), 4)
    return [
        f"{fifth / 5:.1f} to {(fifth + 1) / 5:.1f}",
        str(row["hits"]),
        f"{row['probability']:.3f}",
        f"{row['right']:.3f}",
    ]


def _figures(values: Values) -> list[str]:
    return [_cell(values[key]) for key in _COUNTS + _AVERAGES]


def _width(text: str) -> int:
    """Columns on a terminal."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if unicodedata.category(c) != "Mn")


def _aligned(rows: Iterable[Sequence[str]], left: int = 1) -> Iterator[str]:
    """The first `left` columns are set to the left, and the rest to the right. No text can steer the terminal."""
    table = [["".join(c if unicodedata.category(c) != "Cc" else "?" for c in cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*table, strict=True)]
    for row in table:
        pads = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [cell + pad if at < left else pad + cell for at, (cell, pad) in enumerate(zip(row, pads, strict=True))]
        yield "  ".join(cells).rstrip()
