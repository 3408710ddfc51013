"""Hits as a table for people, each within the words around it."""

import re
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from kwsfst.api.index import Index
    from kwsfst.values.hits import Hits

# Escape sequences in a transcript or a name must not reach the terminal.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def clock(seconds: float) -> str:
    minutes, hundredths = divmod(round(seconds * 100), 6000)
    rest = f"{hundredths / 100:05.2f}"
    return f"{minutes // 60}:{minutes % 60:02d}:{rest}" if minutes >= 60 else f"{minutes}:{rest}"


def _shown(text: str) -> str:
    return _CONTROLS.sub("\ufffd", text)


def write_table(index: "Index", hits: "Hits", stream: TextIO, explain: bool = False, limit: int | None = None) -> None:
    """With a `limit`, hits past it are not shown, and a line says that there are more."""
    import numpy as np
    from rich.cells import cell_len

    colour = stream.isatty()

    def styled(text: str, code: str) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if colour and text else text

    beyond = np.arange(len(hits)) - hits.term.searchsorted(hits.term) >= (limit or len(hits))
    cut, hits = set(hits.term[beyond].tolist()), hits[~beyond]
    rows: dict[int, list[tuple[list[str], str, bool, str]]] = {}
    for term, hit, context in zip(hits.term.tolist(), hits, index.contexts(hits), strict=True):
        recording = _shown(hit.recording if hit.channel == "1" else f"{hit.recording}:{hit.channel}")
        cells = [f"{hit.score:.3f}", "yes" if hit.decision else "no", recording, clock(hit.start), clock(hit.end)]
        before, during, after = (_shown(" ".join(words)) for words in context)
        text = " ".join(filter(None, [before, styled(f"[{_shown(hit.matched)}]", "1;33"), after]))
        if during.casefold() != _shown(hit.matched).casefold():
            text += styled(f"  (best path: {during or 'silence'})", "2")
        evidence = "  ".join(
            f"{name}={value:.3g}" for name, value in {"posterior": hit.posterior, **hit.features}.items()
        )
        rows.setdefault(term, []).append((cells, text, hit.decision, evidence))

    header = ["score", "accept", "recording", "start", "end"]
    failed = {id(problem.term) for problem in hits.problems}
    for number, term in enumerate(hits.terms):
        if id(term) in failed:
            continue
        title = styled(_shown(f"{term.kwid} {term.text}".strip()), "1")
        if number not in rows:
            stream.write(f"{title}: no hits\n\n")
            continue
        widths = [max(map(cell_len, column)) for column in zip(header, *(row[0] for row in rows[number]), strict=True)]

        def line(cells: list[str], widths: list[int] = widths) -> str:
            return "".join(
                f"  {cell}{' ' * (width - cell_len(cell))}" for cell, width in zip(cells, widths, strict=True)
            )

        stream.write(f"{title}\n{styled(line(header) + '  heard', '2')}\n")
        for cells, text, accepted, evidence in rows[number]:
            stream.write(f"{line(cells) if accepted else styled(line(cells), '2')}  {text}\n")
            if explain:
                stream.write(styled(f"      {evidence}", "2") + "\n")
        stream.write(styled("  ... more with --limit 0\n", "2") + "\n" if number in cut else "\n")
