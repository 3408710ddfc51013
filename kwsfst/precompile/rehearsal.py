"""Compiling every kernel ahead of its use. A kernel's types are known only from a call, so each feature is run once."""

import logging
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from kwsfst.api.index import Index
from kwsfst.audio.network import Network
from kwsfst.confidence.single_method import ScoreBy
from kwsfst.errors import KwsfstError, MissingExtraError
from kwsfst.formats.kaldi.binary_fst import MAGIC
from kwsfst.formats.lexicon import read_lexicon
from kwsfst.formats.source import Source
from kwsfst.ingest.finder import read_lattices
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.lattice.nbest import written_lists
from kwsfst.precompile.parallel import compiling_alongside, kernels_folder
from kwsfst.query.g2p import G2P
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.progress import progress, unreported
from kwsfst.training.train import train

_DEMO = Path(__file__).parent.parent / "demo"
_PHRASE, _UNKNOWN_WORD = "credit card", "albuquerque"
_TERMS = ["card", _PHRASE, _UNKNOWN_WORD, "refund my money"]
# The last has too many phrases to try one by one.
_PATTERNS = ["(credit | debit) card", "credit *", "(my | the | credit | card | late | fee) " * 4]
_SLF = "VERSION=1.0\nN=2 L=1\nI=0 t=0\nI=1 t=1\nJ=0 S=0 E=1 W=yes a=-1 l=-1\n"
_CAPTIONS = "WEBVTT\n\n00:00.000 --> 00:03.000\nMy credit card is in Albuquerky.\n"
# One word of one phone, whose one state has a loop (transition 1) and an exit (2).
_KALDI = {
    "words": "<eps> 0\nyes 1\n",
    "word_boundary": "1 singleton\n",
    "align_lexicon": "1 1 1\n",
    "kaldi_model": "<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 </ForPhones> <State> 0 <PdfClass> 0 "
    "<Transition> 0 0.5 <Transition> 1 0.5 </State> <State> 1 </State> </TopologyEntry> </Topology> "
    "<Triples> 1 1 0 0 </Triples> <LogProbs> ",
}
_BINARY_LATTICE = b"".join(
    [
        b"a " + MAGIC + struct.pack("<i6si16s", 6, b"vector", 16, b"compactlattice44"),
        struct.pack("<iiQqqq", 2, 0, 3, 0, 2, 0),
        struct.pack("<ffiq", np.inf, np.inf, 0, 1) + struct.pack("<iiffiiii", 1, 1, 0, 0, 2, 2, 1, 1),
        struct.pack("<ffiq", 0, 0, 0, 0),
    ]
)


def compile_kernels(jobs: int | None = None) -> Path:
    """Compile all that kwsfst would compile on first use, on all cores. Returns the folder that keeps the result."""
    if not (kept := kernels_folder()):
        raise KwsfstError(
            "there is nowhere to keep the kernels. Set NUMBA_CACHE_DIR to a folder that you can write to."
        )
    with compiling_alongside("compile", jobs):
        rehearse()
    return kept.parent.parent if kept.name == "__pycache__" else kept.parent


def rehearse() -> None:
    with tempfile.TemporaryDirectory(prefix="kwsfst-") as scratch, progress("Compiling", len(_REHEARSALS)) as advance:
        for rehearsal in _REHEARSALS:
            # What needs a missing extra cannot be run by users either.
            with unreported(), _unlogged(), suppress(MissingExtraError):
                rehearsal(Path(scratch))
            advance(1)


@contextmanager
def _unlogged() -> Iterator[None]:
    log = logging.getLogger("kwsfst")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def _demo(name: str, **options: object) -> Source:
    return read_lattices(_DEMO / name, segments=_DEMO / "segments", utt2spk=_DEMO / "utt2spk", **options)


def _index_lattices(scratch: Path) -> None:
    """The sample twice over, which is just enough to train on."""
    words = list(_demo("lat.1.gz", words=_DEMO / "words.txt", acoustic_scale=0.05))
    again = [each.replace(utterance=f"{each.utterance}+", recording=f"{each.recording}+") for each in words]
    Index.build(scratch / "twice", words + again, tiers="word,grapheme", jobs=1).verify()
    Index.build(scratch / "calls", words, lexicon=_DEMO / "lexicon.txt", audio=_DEMO / "audio", jobs=1)
    Index.build(scratch / "calls", _demo("phones.ctm", unit="phone"), jobs=1)


def _learn_pronunciations(scratch: Path) -> None:
    trained = G2P.train(Lexicon.from_rows(list(read_lexicon(_DEMO / "lexicon.txt").rows())[:50]))
    for g2p in (trained, G2P.from_bytes(trained.to_bytes())):
        g2p.pronounce("a")


def _read_other_lattices(scratch: Path) -> None:
    for name, content in {**_KALDI, "slf": _SLF}.items():
        (scratch / name).write_text(content)
    (scratch / "archive").write_bytes(_BINARY_LATTICE)
    list(read_lattices(scratch / "slf"))
    for shapes in ("word_boundary", "align_lexicon"):
        list(read_lattices(scratch / "archive", **{name: scratch / name for name in ("words", "kaldi_model", shapes)}))


def _train_a_network(scratch: Path) -> None:
    network, trace = Network.random(2, 2, 2, 2, [3], np.random.default_rng(0)), list[tuple[Array, ...]]()
    network.gradients(trace, network.forward(np.ones((4, 2), np.float32), trace))


def _search_exactly(scratch: Path) -> None:
    index = Index.open(scratch / "calls")
    index.contexts(index.search(_TERMS + _PATTERNS, pattern=True, exact=True, jobs=1))
    index.recordings(_TERMS[:2], within=1, exact=True, jobs=1)
    for method in ("nbest", "nbest.lattice"):
        index.search(_TERMS, exact=True, rescorers=[ScoreBy(method)], jobs=1)
    written_lists(Lattice.from_words("list", [("yes", 0.0, 1.0)]))


def _search_by_sound(scratch: Path) -> None:
    (scratch / "talk.vtt").write_text(_CAPTIONS)
    Index.build(scratch / "talk", read_lattices(scratch / "talk.vtt", language="en"), jobs=1)
    for index in ("calls", "talk"):
        Index.open(scratch / index).search(_UNKNOWN_WORD, jobs=1)


def _search_for_patterns(scratch: Path) -> None:
    for index in ("calls", "talk"):
        Index.open(scratch / index).search(_TERMS + _PATTERNS, pattern=True, jobs=1)


def _make_sausages(scratch: Path) -> None:
    lattice = Index.open(scratch / "calls").lattice("bank-1")
    Index.build(scratch / "sausages", [lattice], tiers="sausage", jobs=1)


def _search_with_a_model(scratch: Path) -> None:
    Index.open(scratch / "calls").search(_TERMS, model=_DEMO.parent / "models/pocketsphinx", jobs=1)


def _train_a_model(scratch: Path) -> None:
    said = [line.split() for line in (_DEMO / "text").read_text().splitlines()]
    reference = {name + copy: words for name, *words in said for copy in ("", "+")}
    rescorers = "posteriorgram,nbest,crf,sausage"
    model = train(scratch / "twice", reference, scratch / "model", rescorers=rescorers, terms=200, jobs=1)
    for each in (model, scratch / "model"):
        Index.open(scratch / "twice").search(_TERMS, model=each, jobs=1)


# The later ones search what the earlier ones indexed.
_REHEARSALS: list[Callable[[Path], None]] = [
    _index_lattices,
    _learn_pronunciations,
    _read_other_lattices,
    _train_a_network,
    _search_exactly,
    _search_by_sound,
    _make_sausages,
    _search_with_a_model,
    _search_for_patterns,
    _train_a_model,
]
