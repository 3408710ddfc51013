"""kwsfst search"""

import logging
import os
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from kwsfst.cli.arguments import check_outputs, file_or_none, time_of
from kwsfst.cli.rows import WHERE
from kwsfst.errors import InputError, KwsfstError
from kwsfst.runtime.output import replacing_text

if TYPE_CHECKING:
    from kwsfst.values.term import Term

log = logging.getLogger(__name__)

TABLE_LIMIT = 10
_LABEL_FILES = ("audacity", "textgrid")
_TERMS, _SCORES, _FILTERS, _RUN = "Terms", "Matching and scores", "Filters", "Running"


class Format(StrEnum):
    table = "table"
    jsonl = "jsonl"
    json = "json"
    csv = "csv"
    ctm = "ctm"
    kwslist = "kwslist"
    kaldi = "kaldi"
    audacity = "audacity"
    textgrid = "textgrid"


_FORMATS = f"One of {', '.join(Format)}. By default a table, or as -o's suffix says."


class Unit(StrEnum):
    word = "word"
    phone = "phone"
    grapheme = "grapheme"


class Normalise(StrEnum):
    kst = "kst"
    sto = "sto"
    none = "none"


def _option(panel: str | None, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **{"show_default": False, **more})


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    terms: Annotated[list[str] | None, typer.Argument(help="Words, or phrases in quotes.", show_default=False)] = None,
    kwlist: Annotated[Path | None, _option(_TERMS, "A NIST kwlist, or a term a line.", "--kwlist", "--terms")] = None,
    fst: Annotated[list[Path] | None, _option(_TERMS, "An OpenFst file, as one more term.")] = None,
    unit: Annotated[Unit | None, _option(_TERMS, "What the terms and FSTs are made of; by default words.")] = None,
    pattern: Annotated[bool, _option(_TERMS, "Read the terms as patterns.", "--pattern")] = False,
    lists: Annotated[list[str] | None, _option(_TERMS, "A pattern's @NAME.", "--list", metavar="NAME=FILE")] = None,
    grammar: Annotated[Path | None, _option(_TERMS, "A FAR of rewrites from written to spoken words.")] = None,
    pronunciation: Annotated[list[str] | None, _option(_TERMS, "The phones of the one term.")] = None,
    example: Annotated[Path | None, _option(_TERMS, "A recording of the one term being said.")] = None,
    keep_case: Annotated[bool, _option(_TERMS, "Match upper and lower case as typed.", "--keep-case")] = False,
    encoding: Annotated[str | None, _option(_TERMS, "The term list's encoding, if it is not Unicode.")] = None,
    exact: Annotated[bool, _option(_SCORES, "Match words exactly, and nothing else.", "--exact")] = False,
    model: Annotated[Path | None, _option(_SCORES, "A model from kwsfst train.")] = None,
    score_by: Annotated[
        str | None, _option(_SCORES, "Score by one method alone, such as nbest or crf.", metavar="METHOD")
    ] = None,
    listen: Annotated[
        bool, _option(_SCORES, "Listen again to doubtful hits, knowing the term. It needs the audio.", "--listen")
    ] = False,
    compare_hits: Annotated[
        bool, _option(_SCORES, "Raise hits that sound like the term's sure ones. It needs the audio.", "--compare-hits")
    ] = False,
    marks: Annotated[Path | None, _option(_SCORES, "Re-rank by these marks, or by this index's.")] = None,
    features: Annotated[Path | None, _option(_SCORES, "This speech's matrices, if the model takes yours.")] = None,
    tiers: Annotated[str | None, _option(_SCORES, "Search only these tiers, such as word,phone.")] = None,
    confusions: Annotated[
        Path | None, _option(_SCORES, "Your own: an edit transducer, or Kaldi's confusion counts.")
    ] = None,
    candidates: Annotated[int | None, _option(_SCORES, "The most fuzzy matches to weigh for each term.", min=1)] = None,
    max_silence: Annotated[float, _option(_SCORES, "The longest pause in a phrase.", show_default=True)] = 0.5,
    normalise: Annotated[
        Normalise | None, _option(_SCORES, "Scale scores by keyword threshold, to a sum of one, or not.")
    ] = None,
    threshold: Annotated[float | None, _option(_SCORES, "The score that accepts a hit: 0.5 by default.")] = None,
    min_probability: Annotated[float, _option(_FILTERS, "Only hits that are at least this likely, from 0 to 1.")] = 0.0,
    recording: Annotated[list[str] | None, _option(_FILTERS, "Only this recording; may be repeated.")] = None,
    speaker: Annotated[list[str] | None, _option(_FILTERS, "Only this speaker; may be repeated.")] = None,
    start: Annotated[
        str, _option(_FILTERS, "Only from this time of each recording: 90 or 1:30.", metavar="TIME")
    ] = "0",
    end: Annotated[str, _option(_FILTERS, "Only up to this time of each recording.", metavar="TIME")] = "inf",
    where: Annotated[list[str] | None, _option(_FILTERS, WHERE, metavar="CONDITION")] = None,
    sort: Annotated[
        str | None, _option(None, "Order by a field: date, or -date for latest first.", metavar="FIELD")
    ] = None,
    limit: Annotated[int | None, _option(None, "Hits for each term; 0 for all. A table shows ten.", min=0)] = None,
    offset: Annotated[int, _option(None, "Skip each term's best hits, for paging.", min=0)] = 0,
    form: Annotated[Format | None, _option(None, _FORMATS, "--format", metavar="FORMAT")] = None,
    output: Annotated[Path | None, _option(None, "Write to this file.", "--output", "-o")] = None,
    explain: Annotated[bool, _option(None, "Show the evidence behind each score.", "--explain")] = False,
    jobs: Annotated[int | None, _option(_RUN, "Cores to use.", "--jobs", "-j", min=1)] = None,
    scheduler: Annotated[str | None, _option(_RUN, "The address of a Dask scheduler to search on.")] = None,
) -> None:
    """Find where words and phrases were said.

    \b
    kwsfst search calls.idx "credit card" mortgage
    kwsfst search calls.idx --kwlist kwlist.xml --format kwslist -o hits.xml
    """
    from kwsfst.api.index import Index
    from kwsfst.api.request import Request, as_terms, as_tiers, listening
    from kwsfst.formats.hit_lists import write_hits
    from kwsfst.precompile.parallel import compiling_alongside
    from kwsfst.search.filters import Filter

    opened = Index.open(index)
    asked = _gather(terms or [], kwlist, fst or [], encoding, pronunciation or [], example)
    asked = asked if unit is None else [replace(term, unit=unit.value) for term in asked]
    output, named = file_or_none(output), _named_lists(lists or [])
    check_outputs(
        [output], [kwlist, grammar, example, marks, features, confusions, *(fst or []), *map(Path, named.values())]
    )
    chosen = form or _format_of(output)
    shown = TABLE_LIMIT if limit is None and chosen == "table" else None
    if output is not None and output.is_dir() and chosen not in _LABEL_FILES:
        raise InputError("this is a folder. Name a file for the hits, such as hits.csv.", output)
    if output is None and chosen in _LABEL_FILES:
        raise InputError(f"{chosen} is a file for each recording. Name a folder or a .zip with -o.")
    if named and not (pattern or any(term.pattern for term in asked)):
        raise InputError("--list names the phrases of a pattern's @NAME. Add --pattern.")
    if threshold is not None and threshold > 1:
        log.warning("scores run from 0 to 1, so --threshold %g accepts nothing.", threshold)
    rescorers = listening(listen, compare_hits, jobs)
    if score_by is not None:
        from kwsfst.confidence.single_method import ScoreBy

        rescorers.append(ScoreBy(score_by))
    request = Request(
        as_terms(asked, keep_case, pattern),
        lists=named,
        grammar=grammar,
        exact=exact,
        tiers=as_tiers(tiers),
        confusions=confusions,
        candidates=candidates,
        max_silence=max_silence,
        model=model,
        features=features,
        rescorers=rescorers,
        marks=marks,
        normalise=None if normalise is None else normalise.value,
        threshold=0.5 if threshold is None else threshold,
        min_probability=min_probability,
        where=Filter.of(recording, speaker, time_of(start, "--start"), time_of(end, "--end"), where),
        sort=sort,
        limit=shown + 1 if shown else limit,
        offset=offset,
        jobs=jobs,
    )
    with compiling_alongside("search --exact" if exact else "search", jobs):
        hits = opened.answer(request, scheduler)

    def write(stream: TextIO) -> None:
        if chosen == "table":
            from kwsfst.cli.hit_table import write_table

            by_score = any(flag is not None for flag in (threshold, normalise, score_by))
            write_table(opened, hits, stream, explain, shown, by_score, from_best=not offset)
        else:
            write_hits(hits, stream, str(chosen), explain)

    if len(hits.problems) == len(asked) and not any(problem.unknown for problem in hits.problems):
        raise KwsfstError("no term could be searched.")
    if output is not None and chosen in _LABEL_FILES:
        from kwsfst.formats.label_files import write_label_files

        write_label_files(hits, output, str(chosen))
    else:
        with replacing_text(output) as file:
            write(file)
    if exact and opened.snapshot.tiers and any(problem.unknown for problem in hits.problems):
        log.info("Without --exact, words outside the vocabulary are found by their sound or spelling.")


def _format_of(output: Path | None) -> str:
    from kwsfst.formats.hit_lists import FORMAT_BY_SUFFIX

    suffix = output.suffix.lower() if output else ""
    known = {"": "table", ".txt": "table", ".textgrid": "textgrid", ".kwslist": "kwslist", **FORMAT_BY_SUFFIX}
    if suffix not in known:
        log.warning("%s: its suffix names no format, so it gets a table. Choose another with --format.", output)
    return known.get(suffix, "table")


def _gather(
    typed: list[str],
    kwlist: Path | None,
    fsts: list[Path],
    encoding: str | None,
    pronunciations: list[str],
    example: Path | None,
) -> "list[Term]":
    from kwsfst.values.term import Term

    for text in typed:
        if any("\udc80" <= character <= "\udcff" for character in text):
            raise InputError(f"the term {text!a} is not UTF-8. Put it in a file, and pass --kwlist with --encoding.")
        if text.lower().endswith((".txt", ".xml", ".csv", ".tsv")) and os.path.isfile(text):
            log.warning("%r is searched as a term. To search for the terms in that file, pass --kwlist.", text)
    terms = [Term(text) for text in dict.fromkeys(typed)]
    if kwlist is not None:
        from kwsfst.formats.term_list import read_terms

        listed = read_terms("/dev/stdin" if kwlist == Path("-") else kwlist, encoding)
        ids = {term.id for term in listed}
        terms = [term for term in terms if term.id not in ids] + listed if terms else listed
    if fsts:
        from kwsfst.formats.openfst import read_fst

        terms = terms + [Term(path.stem, fst=read_fst(path)) for path in fsts]
    if not terms:
        raise InputError('there is nothing to search for. Give terms, such as "credit card", or --kwlist FILE.')
    if pronunciations or example:
        if len(terms) != 1:
            raise InputError("--pronunciation and --example go with exactly one term.")
        return [replace(terms[0], pronunciations=tuple(pronunciations), example=str(example) if example else None)]
    return terms


def _named_lists(given: list[str]) -> dict[str, str]:
    for entry in given:
        if not all(entry.partition("=")):
            raise InputError(f"--list takes NAME=FILE, not {entry!r}.")
    return dict(entry.split("=", 1) for entry in given)
