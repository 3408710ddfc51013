"""kwsfst kaldi"""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from kwsfst.errors import InputError
from kwsfst.runtime.output import replacing_text

command = typer.Typer(
    no_args_is_help=True,
    help="Kaldi's keyword search programs, with Kaldi's own arguments.\n\n"
    "kwsfst kaldi kws-search ark:index ark:keywords.fsts ark,t:results.txt",
)

_SWITCHES = ("--strict", "--allow-partial", "--skip-optimization")
_LOGGING = ("--verbose", "--print-args")
_NO_EFFECT = "Accepted for Kaldi's scripts; it has no effect."


class _KaldiSyntax(TyperCommand):
    """As in Kaldi, `_` in an option is `-`, a bare switch is true, and --config names a file of options."""

    def parse_args(self, context: Any, arguments: list[str]) -> list[str]:
        configured = [option for word in arguments if word.startswith("--config=") for option in _config(word[9:])]
        usual = []
        for word in configured + arguments:
            name, equals, value = word.partition("=")
            name = name.replace("_", "-").lower()
            if not word.startswith("--"):
                usual.append(word)
            elif name not in (*_LOGGING, "--config"):
                usual.append(f"{name}={value or 'true'}" if name in _SWITCHES else name + equals + value)
        return super().parse_args(context, usual)


def _config(path: str) -> list[str]:
    from kwsfst.formats.text import read_lines

    return [option for _, line in read_lines(path) if (option := line.partition("#")[0].strip())]


def _is_true(value: str) -> bool:
    if value.lower() not in ("true", "t", "1", "false", "f", "0"):
        raise InputError(f"a switch is true or false, not {value!r}.")
    return value.lower() in ("true", "t", "1")


def _finish(count: int, strict: bool, what: str) -> None:
    if strict and not count:
        raise InputError(f"there were no {what}. To allow that, pass --strict=false.")


def _argument(text: str) -> Any:
    return typer.Argument(help=text, show_default=False)


Strict = Annotated[str, typer.Option(help="Fail if there is nothing to do.", metavar="true|false")]
Subsampling = Annotated[int, typer.Option(min=1, help="The model's frames for each of the lattice's: 3 for chain.")]
IgnoredSwitch = Annotated[str, typer.Option(help=_NO_EFFECT, metavar="true|false", show_default=False)]
IgnoredNumber = Annotated[float, typer.Option(help=_NO_EFFECT, show_default=False)]


@command.command(cls=_KaldiSyntax)
def lattice_to_kws_index(
    utterance_ids: Annotated[str, _argument("The table from utterances to their ids.")],
    lattices: Annotated[str, _argument("Lattices, word-aligned and scaled.")],
    index: Annotated[str, _argument("Where the index goes.")],
    frame_subsampling_factor: Subsampling = 1,
    max_silence_frames: Annotated[int, typer.Option(min=0, help="The longest pause in a phrase.")] = 50,
    strict: Strict = "true",
    max_states_scale: IgnoredNumber = 4,
    allow_partial: IgnoredSwitch = "true",
) -> None:
    """Index lattices.

    \b
    kwsfst kaldi lattice-to-kws-index ark:utter_id "ark:gzip -cd lat.1.gz |" ark:index.1
    """
    from kwsfst.recipe import make_index

    must = _is_true(strict)
    count = make_index.lattice_to_kws_index(
        utterance_ids, lattices, index, max_silence_frames, frame_subsampling_factor
    )
    _finish(count, must, "lattices to index")


@command.command(cls=_KaldiSyntax)
def kws_index_union(
    indices: Annotated[str, _argument("The indices to join.")],
    union: Annotated[str, _argument("Where their union goes.")],
    strict: Strict = "true",
    skip_optimization: IgnoredSwitch = "false",
    max_states: IgnoredNumber = -1,
) -> None:
    """Join indices into one.

    \b
    kwsfst kaldi kws-index-union "ark:cat index.1 index.2 |" "ark:| gzip -c > index.gz"
    """
    from kwsfst.recipe import index_union

    must = _is_true(strict)
    _finish(index_union.kws_index_union(indices, union), must, "indices")


@command.command(cls=_KaldiSyntax)
def kws_search(
    index: Annotated[str, _argument("The index.")],
    keywords: Annotated[str, _argument("An archive of keyword FSTs.")],
    results: Annotated[str, _argument("Where hits go: keyword, utterance id, start and end frames, and cost.")],
    stats: Annotated[str, _argument("Where hits go with the word ids that they matched.")] = "",
    frame_subsampling_factor: Subsampling = 1,
    nbest: Annotated[int, typer.Option(min=-1, help="The most hits for a keyword; -1 for all.")] = -1,
    keyword_nbest: Annotated[int, typer.Option(min=-1, help="The most phrases of a keyword; -1 for all.")] = -1,
    keyword_beam: Annotated[float, typer.Option(min=-1, help="Prune each keyword's FST; -1 for no pruning.")] = -1,
    strict: Strict = "true",
    negative_tolerance: IgnoredNumber = -0.1,
) -> None:
    """Search an index for keywords.

    \b
    kwsfst kaldi kws-search "ark:gzip -cd index.gz |" ark:keywords.fsts ark,t:results.txt
    """
    from kwsfst.recipe import search_index

    must, pruning = _is_true(strict), (nbest, keyword_nbest, keyword_beam)
    _finish(
        search_index.kws_search(index, keywords, results, stats, *pruning, frame_subsampling_factor), must, "keywords"
    )


@command.command(cls=_KaldiSyntax)
def compute_atwv(
    trials: Annotated[float, _argument("The number of trials: the seconds of speech.")],
    references: Annotated[str, _argument("Lines of a keyword, an utterance id, start and end frames, and a score.")],
    hits: Annotated[str, _argument("The same for the hits, with probabilities as scores.")],
    alignment: Annotated[str, _argument("A CSV file for the pairs of references and hits.")] = "",
    max_distance: Annotated[int, typer.Option(help="The most frames between the middles of a pair.")] = 50,
    cost_fa: Annotated[float, typer.Option(help="The cost of a false alarm.")] = 0.1,
    value_corr: Annotated[float, typer.Option(min=1e-12, help="The value of a correct hit.")] = 1.0,
    prior_kw_probability: Annotated[float, typer.Option(min=1e-12, help="A keyword's prior probability.")] = 1e-4,
    score_threshold: Annotated[float, typer.Option(help="The least score that ATWV accepts.")] = 0.5,
    sweep_step: Annotated[float, typer.Option(help="The step between the thresholds of MTWV and OTWV.")] = 0.05,
    frames_per_sec: Annotated[int, typer.Option(min=1, help="For the times in the CSV file.")] = 100,
) -> None:
    """Print Kaldi's approximate term-weighted values.

    \b
    kwsfst kaldi compute-atwv 12816.5 ark,t:hitlist ark,t:hits.txt alignment.csv
    """
    from kwsfst.recipe.compute_atwv import measure, pair_up, read_occurrences, write_alignment

    pairs = pair_up(read_occurrences(references), read_occurrences(hits), max_distance)
    beta = cost_fa / value_corr * (1 / prior_kw_probability - 1)
    measures = measure(pairs, trials, beta, score_threshold, sweep_step)
    if alignment:
        with replacing_text(alignment) as file:
            write_alignment(pairs, file, frames_per_sec)
    print(measures)
