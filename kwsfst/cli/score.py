"""kwsfst score"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kwsfst.cli.arguments import check_outputs
from kwsfst.cli.display import show
from kwsfst.errors import InputError
from kwsfst.runtime.output import replacing_text

if TYPE_CHECKING:
    from kwsfst.evaluation import Report

_OUTPUT, _RULES = "Output", "Rules (the defaults are NIST's)"


def _option(panel: str | None, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


def command(
    hits: Annotated[
        list[Path], typer.Argument(help="Hits as kwslist, JSON Lines or CSV. Later lists are compared with the first.")
    ],
    reference: Annotated[Path, _option(None, "What was said: an RTTM or a CTM.", "--rttm", "--ref", "--ctm")],
    kwlist: Annotated[Path, _option(None, "The terms that were searched.", "--kwlist", "--terms")],
    ecf: Annotated[Path | None, _option(None, "The excerpts to score.")] = None,
    utt2dur: Annotated[Path | None, _option(None, "In place of an ECF: the lengths of all the speech.")] = None,
    duration: Annotated[float | None, _option(None, "In place of an ECF: the seconds of speech in all.")] = None,
    encoding: Annotated[str | None, _option(None, "The encoding of text that is not Unicode.")] = None,
    as_json: Annotated[bool, _option(_OUTPUT, "Print JSON in place of tables.", "--json")] = False,
    per_term: Annotated[bool, _option(_OUTPUT, "Add a row for each term.", "--per-term")] = False,
    by: Annotated[list[str] | None, _option(_OUTPUT, "Break down by just this kwlist attribute. Repeatable.")] = None,
    name: Annotated[list[str] | None, _option(_OUTPUT, "A name for each system, in order. Repeatable.")] = None,
    bootstrap: Annotated[int, _option(_OUTPUT, "Resamples for 95% intervals; 0 for none.", min=0, max=10**6)] = 2000,
    false_alarm_rate: Annotated[
        float, _option(_OUTPUT, "Give the miss rate at this many false alarms per term and second.")
    ] = 1e-4,
    alignment: Annotated[Path | None, _option(_OUTPUT, "Write every hit and occurrence to this CSV file.")] = None,
    plot: Annotated[Path | None, _option(_OUTPUT, "Draw DET curves: a .png, .svg or .pdf.", "--plot", "--det")] = None,
    roc: Annotated[Path | None, _option(_OUTPUT, "Draw detections against false alarms per hour.")] = None,
    reliability: Annotated[Path | None, _option(_OUTPUT, "Draw accuracy against score.")] = None,
    window: Annotated[float, _option(_RULES, "Seconds that a hit's middle may lie outside an occurrence.")] = 0.5,
    word_gap: Annotated[float, _option(_RULES, "The longest pause inside a phrase, in seconds.")] = 0.5,
    beta: Annotated[float, _option(_RULES, "The weight of false alarms against misses.")] = 999.9,
    split_characters: Annotated[bool, _option(_RULES, "Compare characters, not words.", "--split-characters")] = False,
    keep_ascii: Annotated[bool, _option(_RULES, "When splitting, leave ASCII words whole.", "--keep-ascii")] = False,
    delete_hyphens: Annotated[bool, _option(_RULES, "When splitting, drop hyphens.", "--delete-hyphens")] = False,
) -> None:
    """Score hits against a reference, as NIST's KWSEval does.

    \b
    kwsfst score hits.xml --ecf ecf.xml --rttm ref.rttm --kwlist kwlist.xml
    kwsfst score old.xml new.xml --ecf ecf.xml --rttm ref.rttm --kwlist kwlist.xml --plot det.png
    """
    from kwsfst.evaluation import Reference, plots, score, write_alignment
    from kwsfst.formats.nist.ecf import read_ecf
    from kwsfst.formats.term_list import read_terms

    names = _names(hits, name)
    drawings = {kind: path for kind, path in (("det", plot), ("roc", roc), ("reliability", reliability)) if path}
    if (keep_ascii or delete_hyphens) and not split_characters:
        raise InputError("--keep-ascii and --delete-hyphens say how to split. Add --split-characters.")
    if alignment and len(hits) > 1:
        raise InputError("--alignment is of one system. Score each list on its own.")
    check_outputs([*drawings.values(), alignment], [*hits, reference, kwlist, ecf, utt2dur])
    for path in drawings.values():
        plots.check_plot_path(path)

    duration = given_duration(duration, utt2dur, encoding)
    terms = read_terms(kwlist, encoding)
    excerpts = read_ecf(ecf, encoding) if ecf else None
    spoken = Reference.read(reference, encoding or getattr(terms, "encoding", None))
    if split_characters:
        spoken = spoken.by_characters(keep_ascii, delete_hyphens)
    rules: dict[str, Any] = {"window": window, "word_gap": word_gap, "beta": beta, "false_alarm_rate": false_alarm_rate}
    reports = {
        system: score(path, spoken, excerpts, terms, duration=duration, encoding=encoding, **rules)
        for system, path in zip(names, hits, strict=True)
    }
    text = _text(reports, as_json, by or None, per_term, bootstrap)
    if alignment:
        with replacing_text(alignment) as file:
            write_alignment(reports[names[0]].alignment, file)
    for kind, path in drawings.items():
        plots.plot(reports, path, kind)
    show(text)


def given_duration(duration: float | None, utt2dur: Path | None, encoding: str | None) -> float | None:
    if utt2dur is None:
        return duration
    if duration is not None:
        raise InputError("--duration and --utt2dur both give the length of the speech. Drop one.")
    from math import fsum

    from kwsfst.formats.data_files import read_utt2dur

    return fsum(read_utt2dur(utt2dur, encoding).values())


def _names(paths: list[Path], given: list[str] | None) -> list[str]:
    if given:
        if len(set(given)) != len(given) or len(given) != len(paths):
            raise InputError(f"there are {len(paths)} lists of hits. Give each a --name of its own, or give none.")
        return given
    for names in ([path.name for path in paths], [str(path) for path in paths]):
        if len(set(names)) == len(paths):
            return names
    return [f"{number}: {path.name}" for number, path in enumerate(paths, 1)]


def _text(reports: "dict[str, Report]", as_json: bool, by: list[str] | None, per_term: bool, resamples: int) -> str:
    from kwsfst.cli.score_table import score_tables
    from kwsfst.evaluation.report import compare, without_nan

    systems = {system: report.as_dict(by, per_term, resamples) for system, report in reports.items()}
    baseline, *others = reports
    comparisons = [
        {"baseline": baseline, "system": other}
        | {
            metric: without_nan(gain._asdict())
            for metric, gain in compare(reports[baseline], reports[other], resamples).items()
        }
        for other in others
    ]
    if not as_json:
        return "\n".join(score_tables(systems, comparisons))
    values = {"systems": systems, "comparisons": comparisons} if others else systems[baseline]
    return json.dumps(values, indent=2, allow_nan=False)
