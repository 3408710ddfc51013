"""Hits as a table for people, each within the words around it."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TextIO

from kwsfst.text.terminal import printable

if TYPE_CHECKING:
    from kwsfst.api.index import Index
    from kwsfst.search.context import Context
    from kwsfst.values.hits import Hit, Hits

LIKELY = 0.5
# A table that is cut short shows a hit less likely than this only among a term's first few.
_FAINT, _FIRST_FEW = 0.01, 3
_BOLD, _DIM, _MATCH = "1", "2", "1;33"

Style = Callable[[str, str], str]


class _Row(NamedTuple):
    cells: list[str]
    heard: str
    accepted: bool
    evidence: str


def write_table(
    index: "Index",
    hits: "Hits",
    stream: TextIO,
    explain: bool = False,
    limit: int | None = None,
    by_score: bool = False,
    from_best: bool = True,
) -> None:
    """Shows each hit's probability and accepts the likely ones; or with `by_score`, its score and decision.

    With a `limit`, hits past it are not shown, and a line says that there are more. Unless the hits are
    `from_best`, as a later page is not, the table draws no conclusion from them.
    """
    import numpy as np

    colour = stream.isatty()

    def styled(text: str, code: str) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if colour and text else text

    if not by_score:
        hits = hits.replace(score=hits.probability, decision=hits.probability >= LIKELY)
    place = np.arange(len(hits)) - hits.term.searchsorted(hits.term)
    hidden = place >= (limit or len(hits))
    if limit and not by_score:
        hidden |= (place >= _FIRST_FEW) & (hits.score < _FAINT)
    cut, hits = set(hits.term[hidden].tolist()), hits[~hidden]
    hits = hits if by_score else hits[np.lexsort((~hits.decision, hits.term))]
    rows: dict[int, list[_Row]] = {}
    for number, hit, context in zip(hits.term.tolist(), hits, index.contexts(hits), strict=True):
        # A row that is dimmed whole has no styles within it.
        style = styled if hit.decision or by_score else lambda text, _: text
        rows.setdefault(number, []).append(_row(hit, context, style))

    header = ["score" if by_score else "probability", "accept", "recording", "start", "end"]
    failed, judged = {id(problem.term) for problem in hits.problems}, from_best and not by_score
    for number, term in enumerate(hits.terms):
        if id(term) in failed:
            continue
        title, own = styled(printable(f"{term.kwid} {term.text}".strip()), _BOLD), rows.get(number, [])
        if not own:
            stream.write(f"{title}: no hits{', so it was probably not said' * judged}\n\n")
            continue
        verdict = ": probably not said. The nearest guesses:" if judged and not own[0].accepted else ""
        lines = [title + verdict, *_lines(header, own, styled, explain, apart=not by_score)]
        stream.write("\n".join(lines + [styled("  ... more with --limit 0", _DIM)] * (number in cut)) + "\n\n")


def _row(hit: "Hit", context: "Context", styled: Style) -> _Row:
    recording = printable(hit.recording if hit.channel == "1" else f"{hit.recording}:{hit.channel}")
    # Rounded down, so that a rejected hit never reads 0.500.
    shown = min(hit.score, 0.499) if hit.score < LIKELY else hit.score
    cells = [f"{shown:.3f}", "yes" if hit.decision else "no", recording, clock(hit.start), clock(hit.end)]
    before, during, after = (printable(" ".join(words)) for words in context)
    is_best = _letters(during) == _letters(printable(hit.matched))
    match = styled(f"[{during if is_best else printable(hit.matched)}]", _MATCH)
    heard = " ".join(filter(None, [hit.speaker and f"{printable(hit.speaker)}:", before, match, after]))
    if hit.phrase != hit.term and _letters(hit.phrase) != _letters(hit.matched):
        heard += styled(f"  (for: {printable(hit.phrase)})", _DIM)
    if not is_best:
        heard += styled(f"  (best path: {during or 'silence'})", _DIM)
    evidence = "  ".join(f"{name}={value:.3g}" for name, value in {"posterior": hit.posterior, **hit.features}.items())
    return _Row(cells, heard, hit.decision, evidence)


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, text.casefold())) or text


def _lines(header: list[str], rows: Sequence[_Row], styled: Style, explain: bool, apart: bool) -> Iterator[str]:
    """With `apart`, the rejected rows are dimmed whole, under a line of their own."""
    from rich.cells import cell_len

    widths = [max(map(cell_len, column)) for column in zip(header, *(row.cells for row in rows), strict=True)]

    def line(cells: list[str]) -> str:
        return "".join(f"  {cell}{' ' * (width - cell_len(cell))}" for cell, width in zip(cells, widths, strict=True))

    yield styled(line(header) + "  heard", _DIM)
    for above, row in zip([None, *rows], rows, strict=False):
        if apart and above and above.accepted and not row.accepted:
            yield styled("  Less likely:", _DIM)
        if row.accepted:
            yield f"{line(row.cells)}  {row.heard}"
        else:
            yield (
                styled(f"{line(row.cells)}  {row.heard}", _DIM)
                if apart
                else f"{styled(line(row.cells), _DIM)}  {row.heard}"
            )
        if explain:
            yield styled(f"      {row.evidence}", _DIM)


def clock(seconds: float) -> str:
    minutes, hundredths = divmod(round(seconds * 100), 6000)
    rest = f"{hundredths / 100:05.2f}"
    return f"{minutes // 60}:{minutes % 60:02d}:{rest}" if minutes >= 60 else f"{minutes}:{rest}"
