"""PocketSphinx with its own US English models, giving lattices."""

import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import InputError, require
from kwsfst.formats import slf
from kwsfst.formats.source import ReadOptions
from kwsfst.ingest.recognisers.protocol import Decode, Hardware, Recogniser
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import EPSILON, Vocabulary
from kwsfst.runtime.arrays import Array, Seconds

RATE = 16000
# Links less likely than this are most of a lattice, and change no score that matters.
LOWEST_POSTERIOR = 3e-4

# Raise this when the decoder's settings change.
_VERSION = 2
_COLUMNS = ("source", "target", "label", "acoustic", "graph", "time")

_decoders = threading.local()


def named(name: str, options: ReadOptions) -> "PocketSphinx | None":
    return PocketSphinx(options) if name == "pocketsphinx" else None


@dataclass
class PocketSphinx(Recogniser):
    """It gives a word lattice, which takes the scales in `options`, and the best path of phones."""

    options: ReadOptions
    name: str = "pocketsphinx"
    language: str = "en"
    longest: Seconds | None = None

    @property
    def lexicon(self) -> Path:
        return dictionary()

    @property
    def version(self) -> str:
        return f"{_VERSION} {metadata.version('pocketsphinx')} {self.options.phone_loop}"

    def decode(self, clips: Sequence[Array], language: str, hardware: Hardware) -> list[Decode]:
        return [
            _arrays("word", decode_words(pcm)) | _arrays("phone", decode_phones(pcm, self.options.phone_loop))
            for pcm in map(to_pcm, clips)
        ]

    def lattices(self, decode: Decode, seconds: Seconds) -> list[Lattice]:
        scales = {name: getattr(self.options, name) for name in ("acoustic_scale", "lm_scale", "word_penalty")}
        given = {name: scale for name, scale in scales.items() if scale is not None}
        return [with_full_vocabulary(_lattice("word", decode)).replace(**given), _lattice("phone", decode)]


def _arrays(unit: str, lattice: Lattice) -> dict[str, Array]:
    arrays = {name: np.asarray(getattr(lattice, name)) for name in (*_COLUMNS, "acoustic_scale")}
    return {f"{unit} {name}": array for name, array in (arrays | {"words": np.array(lattice.vocabulary.words)}).items()}


def _lattice(unit: str, decode: Decode) -> Lattice:
    vocabulary, scale = Vocabulary(decode[f"{unit} words"].tolist()), float(decode[f"{unit} acoustic_scale"])
    source, target, label, acoustic, graph, time = (decode[f"{unit} {name}"] for name in _COLUMNS)
    return Lattice("", vocabulary, source, target, label, acoustic, graph, time, scale, unit=unit)


def _model(name: str) -> Path:
    return Path(require("pocketsphinx", "decode").get_model_path("en-us"), name)


def dictionary() -> Path:
    return _model("cmudict-en-us.dict")


def to_pcm(samples: Array) -> bytes:
    """16-bit samples. Quiet recordings are raised first, so that rounding loses nothing."""
    peak = float(np.abs(samples).max(initial=0))
    gain = 0.1 / peak if 1e-4 < peak < 0.1 else 1.0
    return np.rint(samples * (gain * 32768)).clip(-32768, 32767).astype("<i2").tobytes()


def _decoder(**settings: Any) -> Any:
    """Models load once in each thread."""
    loaded, key = vars(_decoders), repr(settings)
    if key not in loaded:
        decoder = require("pocketsphinx", "decode").Decoder(loglevel="FATAL", **settings)
        if settings.get("lm", "") is None and "allphone" not in settings:
            decoder.add_allphone_file("loop")
            decoder.activate_search("loop")
        loaded[key] = decoder
    return loaded[key]


def _run(decoder: Any, pcm: bytes) -> Any:
    """The best hypothesis, or None. Asking for it is also what computes the lattice's posteriors."""
    if len(pcm) < RATE // 5 or not pcm.strip(b"\0"):
        return None
    # Forget the noise of the last stretch, so that results do not depend on the order of work.
    decoder.reinit_feat()
    decoder.start_utt()
    decoder.process_raw(pcm, full_utt=True)
    decoder.end_utt()
    return decoder.hyp()


def decode_words(pcm: bytes, **settings: Any) -> Lattice:
    """The word lattice of some speech. `settings` are PocketSphinx's."""
    decoder = _decoder(**settings)
    found = decoder.get_lattice() if _run(decoder, pcm) else None
    if found is not None:
        with tempfile.TemporaryDirectory(prefix="kwsfst-") as folder:
            path = Path(folder, "lattice.slf")
            found.write_htk(str(path))
            data = path.read_bytes()
        for floor in (LOWEST_POSTERIOR, 0):
            (lattice,) = slf.parse(data, path, ReadOptions(), floor)
            if isinstance(lattice, Lattice):
                # The file does not say how long the closing silence is.
                seconds = len(pcm) / 2 / RATE
                return lattice.replace(time=np.append(lattice.time[:-1].clip(max=seconds), seconds))
        raise InputError(f"PocketSphinx wrote a lattice that cannot be read: {lattice}")
    return Lattice.from_words("", [(EPSILON, 0, len(pcm) / 2 / RATE)])


def decode_phones(pcm: bytes, free_loop: bool = False) -> Lattice:
    """The best path of phones, under a phone trigram or in a free loop."""
    model = {"pip": 1e-4} if free_loop else {"allphone": str(_model("en-us-phone.lm.bin"))}
    decoder = _decoder(lm=None, dict=None, lw=2.0, beam=1e-20, pbeam=1e-20, **model)
    segments = decoder.seg() if _run(decoder, pcm) else None
    phones = [(phone.word, phone.start_frame / 100, (phone.end_frame + 1) / 100) for phone in segments or ()]
    return Lattice.from_words("", phones or [("SIL", 0, len(pcm) / 2 / RATE)], unit="phone")


@cache
def vocabulary() -> Vocabulary:
    """The words that are in both the dictionary and the language model."""
    pocketsphinx = require("pocketsphinx", "decode")
    pocketsphinx.set_loglevel("FATAL")
    model = pocketsphinx.NGramModel.readfile(str(_model("en-us.lm.bin")))
    impossible = model.prob(["no such word"])
    words = (line.partition(" ")[0] for line in dictionary().read_text("utf-8").splitlines())
    return Vocabulary([EPSILON, *(word for word in words if word[-1] != ")" and model.prob([word]) > impossible)])


def with_full_vocabulary(lattice: Lattice, full: Vocabulary | None = None) -> Lattice:
    """A word that the recogniser knows and did not hear was probably not said, so the index must know them all."""
    full = full or vocabulary()
    labels = np.array([full.ids.get(word, 0) for word in lattice.vocabulary.words], np.int32)
    return lattice.replace(vocabulary=full, label=labels[lattice.label])
