"""kwsfst demo"""

import shlex
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kwsfst.errors import require

if TYPE_CHECKING:
    from kwsfst.api.index import Index

SAMPLE = Path(__file__).parent.parent / "demo"
_SEARCHES = (
    ("A phrase that the recogniser heard:", "credit card"),
    ("A word that its best path misses, but its lattice holds:", "number"),
    ("A name that is not in its vocabulary at all, found by its sound:", "albuquerque"),
)


def command(
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Keep the sample's index here.")] = None,
    serve: Annotated[bool, typer.Option("--serve", help="Then search and listen in the browser.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port for --serve.")] = 8000,
) -> None:
    """Index and search a minute of synthetic speech that ships with kwsfst.

    \b
    kwsfst demo
    kwsfst demo --serve
    """
    if serve:
        for module in ("fastapi", "uvicorn", "soundfile"):
            require(module, "serve")
    from kwsfst.precompile.parallel import compiling_alongside

    print("The sample is three synthetic calls, spoken by Flite and decoded by PocketSphinx.", flush=True)
    with ExitStack() as stack:
        path = output or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kwsfst-"))) / "demo.idx"
        with compiling_alongside("demo"):
            index = _index_and_search(path)
        if serve:
            from kwsfst.web.server import serve as serve_index

            serve_index(index, port=port, open_browser=sys.stdout.isatty())
        elif output:
            print(f'Try your own terms: kwsfst search {shlex.quote(str(output))} "late fee" timbuktu')
        else:
            print("Next: kwsfst demo --serve, to listen; or kwsfst demo -o demo.idx, to keep the index and search it.")


def _index_and_search(path: Path) -> "Index":
    from kwsfst.api.index import Index
    from kwsfst.cli.hit_table import LIKELY, write_table
    from kwsfst.ingest.finder import read_lattices

    places = {"segments": SAMPLE / "segments", "utt2spk": SAMPLE / "utt2spk"}
    words = read_lattices(SAMPLE / "lat.1.gz", words=SAMPLE / "words.txt", acoustic_scale=0.05, **places)
    audio = {file.stem: str(file) for file in sorted((SAMPLE / "audio").iterdir())}
    Index.build(path, words, lexicon=SAMPLE / "lexicon.txt", audio=audio)
    index = Index.build(path, read_lattices(SAMPLE / "phones.ctm", unit="phone", **places))
    info = index.info()
    print(f"Indexed {info['utterances']} utterances, {info['seconds']:.0f} seconds of speech.\n", flush=True)
    for title, term in _SEARCHES:
        hits = index.search(term)
        print(title)
        write_table(index, hits[(hits.probability >= LIKELY) | (hits.rank() == 0)], sys.stdout)
        sys.stdout.flush()
    return index
