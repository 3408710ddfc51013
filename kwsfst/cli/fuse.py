"""kwsfst fuse"""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kwsfst.cli.arguments import check_outputs, file_or_none
from kwsfst.cli.score import given_duration
from kwsfst.cli.search import Normalise
from kwsfst.errors import InputError

if TYPE_CHECKING:
    from kwsfst.values.hits import Hits


class Method(StrEnum):
    combsum = "combsum"
    combmnz = "combmnz"


class Format(StrEnum):
    kwslist = "kwslist"
    jsonl = "jsonl"
    json = "json"
    csv = "csv"
    ctm = "ctm"


def command(
    hits: Annotated[list[Path], typer.Argument(help="Each system's hits, as kwslist, JSON Lines or CSV.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write to this file.")] = None,
    form: Annotated[
        Format | None, typer.Option("--format", help="By default, the extension of the output or the first list.")
    ] = None,
    method: Annotated[
        Method, typer.Option(help="The mean score, or that times the share of systems that agree.")
    ] = Method.combsum,
    weight: Annotated[list[float] | None, typer.Option(help="A weight for each system, in order. Repeatable.")] = None,
    posteriors: Annotated[
        bool, typer.Option("--posteriors", help="Start from the posteriors of JSON Lines or CSV, not their scores.")
    ] = False,
    normalise_inputs: Annotated[Normalise, typer.Option(help="Normalise each list before fusing.")] = Normalise.none,
    normalise: Annotated[Normalise, typer.Option(help="Normalise the fused scores.")] = Normalise.none,
    threshold: Annotated[float, typer.Option(help="Accept the hits that score this or more.")] = 0.5,
    ecf: Annotated[Path | None, typer.Option(help="For kst: the excerpts that were searched.")] = None,
    utt2dur: Annotated[Path | None, typer.Option(help="For kst: the lengths of all the speech.")] = None,
    duration: Annotated[float | None, typer.Option(help="For kst: the seconds of speech in all.")] = None,
    kwlist: Annotated[Path | None, typer.Option(help="The terms, to check ids and to supply their text.")] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Add each system's score to JSON Lines or CSV.")] = False,
    encoding: Annotated[str | None, typer.Option(help="The encoding of text that is not Unicode.")] = None,
) -> None:
    """Fuse several systems' hits, or normalise one system's.

    \b
    kwsfst fuse one.xml two.xml three.xml -o fused.xml
    kwsfst fuse raw.xml --normalise kst --ecf ecf.xml -o decided.xml
    """
    from kwsfst.confidence.fusion import fuse
    from kwsfst.confidence.normalise import decide
    from kwsfst.formats.hit_lists import FORMAT_BY_SUFFIX, read_hits, write_hits
    from kwsfst.formats.nist.ecf import read_ecf
    from kwsfst.formats.term_list import read_terms

    output = file_or_none(output)
    check_outputs([output], [ecf, utt2dur, kwlist])
    duration = given_duration(duration, utt2dur, encoding)
    if duration is None and ecf:
        duration = read_ecf(ecf, encoding).duration
    if duration is None and Normalise.kst in (normalise, normalise_inputs):
        raise InputError("kst needs the length of the speech. Add --ecf, --utt2dur or --duration.")
    terms = read_terms(kwlist, encoding) if kwlist else None
    systems = [read_hits(path, terms, encoding) for path in hits]
    if posteriors:
        systems = [system.replace(score=system.posterior) for system in systems]
    systems = [_normalised(system, normalise_inputs, duration) for system in systems]
    fused = decide(_normalised(fuse(systems, method.value, weight or None), normalise, duration), threshold)

    suffixes = [path.suffix.lower() for path in (output, hits[0]) if path]
    chosen = form or next((FORMAT_BY_SUFFIX[suffix] for suffix in suffixes if suffix in FORMAT_BY_SUFFIX), "kwslist")
    write_hits(fused, output or sys.stdout, str(chosen), explain)


def _normalised(hits: "Hits", how: Normalise, duration: float | None) -> "Hits":
    from kwsfst.confidence.normalise import kst, sum_to_one

    return kst(hits, duration=duration) if how == Normalise.kst else sum_to_one(hits) if how == Normalise.sto else hits
