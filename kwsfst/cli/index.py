"""kwsfst index"""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import kwsfst
from kwsfst.cli.display import counted
from kwsfst.cli.rows import Format

if TYPE_CHECKING:
    from kwsfst.formats.source import Source
    from kwsfst.index.writer import BuildReport

log = logging.getLogger(__name__)

_SCORES, _PLACE, _KALDI = "Scores", "Times and speakers", "Kaldi (found for you in a decode folder)"
_AUDIO, _FOLDER, _OTHER, _RUN = "Recordings", "A folder that grows", "Other formats", "Running"


def _option(panel: str | None, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False)


def command(
    output: Annotated[Path, _option(None, "The index. One that exists is added to.", "--output", "-o")],
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            help="Lattices, decode folders, transcripts or audio, in any mix; ark: or scp: specifiers; - for "
            "standard input. With none, --audio is added to the index.",
            show_default=False,
        ),
    ] = None,
    words: Annotated[Path | None, _option(None, "The symbol table of lattices that hold word ids.")] = None,
    lexicon: Annotated[Path | None, _option(None, "Pronunciations, for finding words by their sound.")] = None,
    audio: Annotated[Path | None, _option(None, "A folder or wav.scp, for playback and rescoring.")] = None,
    unit: Annotated[str, _option(None, "What the labels are: word (default), phone, grapheme or morph.")] = "word",
    tiers: Annotated[
        str | None, _option(None, "A comma list of: word, phone, grapheme, morph, toneless, sausage.")
    ] = None,
    model: Annotated[Path | None, _option(None, "A trained model, for the sausage tier.")] = None,
    encoding: Annotated[str | None, _option(None, "The encoding of text that is not Unicode, such as cp1252.")] = None,
    language: Annotated[
        str | None, _option(None, "The speech's language, such as en or de. Otherwise it is detected.", metavar="CODE")
    ] = None,
    recogniser: Annotated[
        list[str] | None,
        _option(
            _AUDIO,
            "whisper, wav2vec2, pocketsphinx, or a Whisper or CTC model's Hugging Face name or folder. Repeat it to "
            "use several. An index that exists keeps its own.",
            metavar="NAME",
        ),
    ] = None,
    device: Annotated[
        str | None, _option(_AUDIO, "Where models run: cpu (default), cuda, cuda:N or auto. GPUs are untested.")
    ] = None,
    acoustic_scale: Annotated[float | None, _option(_SCORES, "The weight of acoustic scores.")] = None,
    lm_scale: Annotated[float | None, _option(_SCORES, "The weight of language model scores.")] = None,
    word_penalty: Annotated[float | None, _option(_SCORES, "A cost added for each word.")] = None,
    beam: Annotated[float | None, _option(_SCORES, "Drop paths that cost this much more than the best.")] = None,
    frame_shift: Annotated[float | None, _option(_PLACE, "Seconds a frame: 0.03 for chain models.")] = None,
    segments: Annotated[Path | None, _option(_PLACE, "Where each utterance lies in its recording.")] = None,
    reco2file_and_channel: Annotated[Path | None, _option(_PLACE, "Each recording's file and channel.")] = None,
    utt2dur: Annotated[Path | None, _option(_PLACE, "Each utterance's length in seconds.")] = None,
    utt2spk: Annotated[Path | None, _option(_PLACE, "Each utterance's speaker.")] = None,
    kaldi_model: Annotated[Path | None, _option(_KALDI, "final.mdl, for true word and phone times.")] = None,
    word_boundary: Annotated[Path | None, _option(_KALDI, "phones/word_boundary.int")] = None,
    align_lexicon: Annotated[Path | None, _option(_KALDI, "phones/align_lexicon.int")] = None,
    tokens: Annotated[Path | None, _option(_OTHER, "CTC: the tokens of the matrix's columns.")] = None,
    node_times: Annotated[
        str | None, _option(_OTHER, "SLF: whether a node's time is its word's start or end.", metavar="start|end")
    ] = None,
    phone_loop: Annotated[
        bool, _option(_OTHER, "Audio: decode phones with no phone language model.", "--phone-loop")
    ] = False,
    subtitles: Annotated[
        bool, _option(_OTHER, "Video: use the subtitles inside it, in place of decoding.", "--subtitles")
    ] = False,
    voice_detector: Annotated[
        str | None, _option(_OTHER, "Audio: what finds the speech: builtin, silero, none or a file.", metavar="NAME")
    ] = None,
    sync: Annotated[
        bool, _option(_FOLDER, "Also read changed files again, follow moved ones, and drop deleted ones.", "--sync")
    ] = False,
    table: Annotated[
        Path | None, _option(_FOLDER, "A CSV of recordings' titles, dates and fields.", "--fields")
    ] = None,
    alert: Annotated[Path | None, _option(_FOLDER, "Print these terms' likely hits in what was just added.")] = None,
    alert_format: Annotated[Format, _option(_FOLDER, "How to print them. By default, a table.")] = Format.table,
    skip_bad: Annotated[bool, _option(_RUN, "Go on past bad input, and list it.", "--skip-bad")] = False,
    replace: Annotated[bool, _option(_RUN, "Replace utterances that the index already has.", "--replace")] = False,
    jobs: Annotated[int | None, typer.Option("--jobs", "-j", min=1, help="Cores to use.", rich_help_panel=_RUN)] = None,
    scheduler: Annotated[str | None, _option(_RUN, "The address of a Dask scheduler to build on.")] = None,
    allow_commands: Annotated[
        bool, _option(_RUN, "Run the shell commands in specifiers and wav.scp.", "--allow-commands")
    ] = False,
) -> None:
    """Index a recogniser's output, or audio.

    \b
    kwsfst index exp/tri1/decode -o calls.idx
    kwsfst index lat.*.gz -o calls.idx --words words.txt --lexicon lexicon.txt --acoustic-scale 0.05
    kwsfst index phones.ctm -o calls.idx --unit phone
    kwsfst index recordings/ -o calls.idx --recogniser whisper
    kwsfst index recordings/ -o calls.idx --sync --alert terms.txt
    """
    arguments = dict(locals())
    from dataclasses import fields

    from kwsfst.api.index import Index
    from kwsfst.formats.source import ReadOptions
    from kwsfst.precompile.parallel import compiling_alongside

    reading = {field.name: arguments.get(field.name) for field in fields(ReadOptions)}
    building: dict[str, Any] = {name: arguments[name] for name in ("tiers", "model", "replace", "jobs", "scheduler")}
    # A mistake in these files should show before hours of decoding.
    if audio is not None:
        from kwsfst.audio.media import find_audio

        building["audio"] = find_audio(audio, allow_commands=allow_commands, encoding=encoding)
    if table is not None:
        from kwsfst.formats.fields import read_fields

        read_fields(table, encoding)
    terms, added = kwsfst.read_terms(alert, encoding) if alert else [], list[str]()
    try:
        if not inputs:
            _add_audio(output, building.get("audio"))
        elif sync:
            from kwsfst.cli.sync import sync_folders

            sync_folders(output.expanduser(), inputs, reading | building, added)
        else:
            source = kwsfst.read_lattices(inputs, **reading)
            with compiling_alongside("index", jobs):
                report = Index.build(output, source, skip_bad=skip_bad, **building).report
            _summarise(output, source, report)
            added = report.recordings
    finally:
        if terms and added:
            from kwsfst.cli.sync import print_alerts

            print_alerts(output, terms, added, alert_format.value)
    if table is not None:
        Index.open(output).set_fields(table, encoding)
    if allow_commands and building.get("audio"):
        from kwsfst.confidence.acoustic.cache import run_audio_commands

        run_audio_commands(Index.open(output).snapshot)


def _add_audio(output: Path, audio: Mapping[str, str] | None) -> None:
    if audio is None:
        raise typer.BadParameter("name the files or folders to index.", param_hint="INPUTS")
    kwsfst.Index.build(kwsfst.Index.open(output).path, [], audio=audio)
    log.info("%s: added %s.", output, counted(len(audio), "audio file"))


def _summarise(output: Path, source: "Source", report: "BuildReport") -> None:
    for error in report.skipped:
        log.warning("skipped %s", error)
    # A decode may give several lattices for each utterance: its words, its letters and its phones.
    noun = "lattice" if source.recogniser else "utterance"
    summary = f"{output}: added {counted(report.added, noun)}"
    if report.present:
        summary += f"; {report.present:,} already there" + " (--replace replaces them)" * bool(
            report.present_keys or source.recogniser
        )
    if report.skipped:
        summary += f"; skipped {len(report.skipped):,}"
    log.info("%s.", summary)
