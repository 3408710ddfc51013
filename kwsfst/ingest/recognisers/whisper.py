"""Whisper as a recogniser: any size, by its name on Hugging Face or its folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import xxhash

from kwsfst.errors import InputError, require
from kwsfst.formats.source import ReadOptions
from kwsfst.ingest.recognisers import whisper_weights
from kwsfst.ingest.recognisers.loaded import loaded
from kwsfst.ingest.recognisers.model_files import ModelFiles, find_model, is_model_name
from kwsfst.ingest.recognisers.protocol import Decode, Hardware, Recogniser
from kwsfst.ingest.recognisers.whisper_lattice import word_lattices
from kwsfst.ingest.recognisers.whisper_model import WhisperModel
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Kind
from kwsfst.runtime.arrays import Array, Seconds

_SIZES = ("tiny", "base", "small", "medium", "large-v3", "large-v3-turbo")
_SHORT_NAMES = {"whisper": "openai/whisper-base"} | {f"whisper-{size}": f"openai/whisper-{size}" for size in _SIZES}
# Raise this when the decoder's settings change.
_VERSION = 1
# Where Whisper's code for a language is not the standard one.
_OWN_CODES = {"jv": "jw", "nb": "no", "fil": "tl"}
_ENCODINGS_KEPT = 64


def own_code(language: str) -> str:
    return _OWN_CODES.get(language, language)


def named(name: str, options: ReadOptions) -> "Whisper | None":
    if name in _SHORT_NAMES:
        return Whisper(_SHORT_NAMES[name])
    if not is_model_name(name):
        return None
    files = find_model(name, with_weights=False)
    config = files.json("config.json")
    return Whisper(files.name) if config.get("model_type") == "whisper" or "lang_ids" in config else None


@dataclass
class Whisper(Recogniser):
    name: str
    kind: Kind = "transcript"
    detects_language: bool = True
    releases_gil: bool = True

    @property
    def files(self) -> ModelFiles:
        return loaded(("files", self.name), lambda: find_model(self.name))

    @property
    def version(self) -> str:
        return loaded(("version", self.name), lambda: f"{_VERSION} {self.files.fingerprint()}")

    def converted(self) -> Path:
        """A model of faster-whisper's is converted already."""
        if self.files.weight_files()[0].name == "model.bin":
            return self.files.folder
        return self.files.converted("ctranslate2", whisper_weights.convert)

    @property
    def codes(self) -> list[str]:
        """Whisper's codes for the languages that this model knows."""
        return loaded(("codes", self.name), self._read_codes)

    def _read_codes(self) -> list[str]:
        added = {token["content"]: token["id"] for token in self.files.json("tokenizer.json").get("added_tokens", ())}
        first, end = added.get("<|startoftranscript|>", 0) + 1, added.get("<|translate|>", 0)
        # The English models have one token fewer, and tokens for languages that they were never taught.
        return ["en"] if first == 50258 else [token[2:-2] for token, number in added.items() if first <= number < end]

    def prepare(self, language: str) -> None:
        require("ctranslate2", "whisper")
        self.converted()
        if language and own_code(language) not in (codes := self.codes):
            raise InputError(
                f"it does not know the language {language!r}. It knows {', '.join(sorted(codes))}.", self.name
            )

    def model(self, hardware: Hardware) -> WhisperModel:
        return loaded((self.name, hardware), lambda: WhisperModel(self.files, self.converted(), hardware))

    def _encoding(self, clip: Array, hardware: Hardware, keep: bool) -> Array:
        """Telling a clip's language and decoding it need the same encoding, which is kept from one to the other."""
        kept: dict[int, Array] = loaded(("encodings", self.name), dict)
        encoding = kept.pop(key := xxhash.xxh3_64_intdigest(clip.tobytes()), None)
        encoding = self.model(hardware).encode(clip) if encoding is None else encoding
        if keep:
            for old in list(kept)[:-_ENCODINGS_KEPT]:
                kept.pop(old, None)
            kept[key] = encoding
        return encoding

    def languages(self, clips: Sequence[Array], hardware: Hardware) -> list[dict[str, float]]:
        if len(self.codes) == 1:
            return [{"en": 1.0} for _ in clips]
        heard = (self.model(hardware).languages(self._encoding(clip, hardware, keep=True)) for clip in clips)
        return [{"jv" if code == "jw" else code: chance for code, chance in chances.items()} for chances in heard]

    def decode(self, clips: Sequence[Array], language: str, hardware: Hardware) -> list[Decode]:
        encodings = [self._encoding(clip, hardware, keep=False) for clip in clips]
        return self.model(hardware).transcribe(clips, encodings, own_code(language) or "en")

    def lattices(self, decode: Decode, seconds: Seconds) -> list[Lattice]:
        return word_lattices(decode, seconds)
