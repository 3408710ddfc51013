"""Whisper (Radford et al. 2022) on CTranslate2: from samples to hypotheses, and the likelihood of given text."""

import zlib
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft, sparse

from kwsfst.audio.stretches import RATE
from kwsfst.errors import InputError, require
from kwsfst.ingest.decode_cache import Clip, cached
from kwsfst.ingest.recognisers.model_files import ModelFiles
from kwsfst.ingest.recognisers.protocol import Decode, Hardware
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.workers import core_count

# The encoder gives a frame for every 20 ms of a window of 30 s.
FRAME, WINDOW = RATE // 50, 1500
_HOP, _FFT = 160, 400
# A clip is encoded with this many frames of silence after it, and not with a whole window.
_PADDING = 100
# Clips are decoded together if their lengths round up to the same multiple of this many frames.
_LENGTH_STEP = 250
_BEAM, _CLIPS_A_BATCH = 10, 8
_MOST_TOKENS, _TOKENS_A_FRAME = 224, 0.4
# OpenAI's test for a decode that is stuck in a loop.
_LOOP_COMPRESSION = 2.4


class WhisperModel:
    """One loaded model, which any thread may call.

    Whisper's cost is mostly in encoding the silence that fills its window. So only the clip is encoded. The decoder
    repeats itself unless it sees the rest of the window, and is given that from one encoding of pure silence.
    """

    def __init__(self, files: ModelFiles, converted: Path, hardware: Hardware) -> None:
        self._files, self._runtime = files, require("ctranslate2", "whisper")
        device, _, number = hardware.device.partition(":")
        try:
            self._tokenizer = require("tokenizers", "whisper").Tokenizer.from_file(str(files.folder / "tokenizer.json"))
            self._network = self._runtime.models.Whisper(
                str(converted),
                device,
                device_index=int(number or 0),
                compute_type="int8" if device == "cpu" else "auto",
                inter_threads=max(core_count() // hardware.threads, 1) if device == "cpu" else 1,
                intra_threads=hardware.threads,
            )
        except ImportError:
            raise
        except Exception as error:  # The tokenizer raises a bare Exception.
            raise InputError(f"cannot load the model on the device {hardware.device}: {error}", files.name) from None

    def encode(self, samples: Array) -> Array:
        return self._encode(samples, min(len(samples) // FRAME + _PADDING, WINDOW))

    def _encode(self, samples: Array, frames: int) -> Array:
        features = log_mel(np.pad(samples, (0, FRAME * WINDOW))[: frames * FRAME], self._network.n_mels)
        encoded = self._network.encode(self._runtime.StorageView.from_array(features[None]), to_cpu=True)
        return np.array(encoded.to(self._runtime.DataType.float32))[0]

    @cached_property
    def _silence(self) -> Array:
        nothing = Clip(self._files.name, np.zeros(0, np.float32))
        key = f"silence {self._files.fingerprint()}"
        return cached(key, [nothing], lambda clips: [{"frames": self._encode(clips[0], WINDOW)}])[0]["frames"]

    def _windows(self, encodings: Sequence[Array]) -> Any:
        """Clips of one `_span`, each filled out to a window. Every second frame of the silence is enough."""
        span = _span(encodings[0])
        frames = np.append(np.arange(span), np.arange(span + 1, WINDOW, 2))
        filled = [np.concatenate([clip, self._silence[frames[len(clip) :]]]) for clip in encodings]
        return self._runtime.StorageView.from_array(np.stack(filled))

    def _start(self, language: str) -> list[int]:
        task = [f"<|{language}|>", "<|transcribe|>"] if self._network.is_multilingual else []
        return [self._tokenizer.token_to_id(token) for token in ("<|startoftranscript|>", *task)]

    def languages(self, encoding: Array) -> dict[str, float]:
        (ranked,) = self._network.detect_language(self._windows([encoding]))
        return {token[2:-2]: probability for token, probability in ranked}

    def transcribe(self, clips: Sequence[Array], encodings: Sequence[Array], language: str) -> list[Decode]:
        decodes: dict[int, Decode] = {}
        for batch in _batches(encodings):
            results = self._search([encodings[i] for i in batch], language)
            for i, result in zip(batch, results, strict=True):
                if self._loops(result.sequences_ids[0]):
                    (result,) = self._search([encodings[i]], language, no_repeat_ngram_size=4)
                decodes[i] = self._describe(result, clips[i], encodings[i], language)
        return [decodes[i] for i in range(len(clips))]

    def _search(self, encodings: Sequence[Array], language: str, **options: Any) -> list[Any]:
        prompt = [*self._start(language), self._tokenizer.token_to_id("<|notimestamps|>")]
        results: list[Any] = self._network.generate(
            self._windows(encodings),
            [prompt] * len(encodings),
            beam_size=_BEAM,
            num_hypotheses=_BEAM,
            # CTranslate2 generates half of this at most.
            max_length=2 * min(round(_span(encodings[0]) * _TOKENS_A_FRAME), _MOST_TOKENS),
            return_scores=True,
            return_no_speech_prob=True,
            **options,
        )
        return results

    def _loops(self, tokens: list[int]) -> bool:
        text = self._tokenizer.decode(tokens).encode()
        return len(text) > _LOOP_COMPRESSION * len(zlib.compress(text))

    def _describe(self, result: Any, samples: Array, encoding: Array, language: str) -> Decode:
        """Every hypothesis with its log probability, and the best one's pieces with theirs and with their times."""
        end_of_text = self._tokenizer.token_to_id("<|endoftext|>")
        best = [token for token in result.sequences_ids[0] if token < end_of_text]
        frames, log_probabilities, cuts = np.zeros(1, int), np.zeros(0), self._whole_characters(best)
        if best:
            heard = max(len(samples) // FRAME, 4)
            (aligned,) = self._network.align(self._windows([encoding]), self._start(language), [best], 2 * heard)
            token, frame = np.array(aligned.alignments).T
            frames = frame[np.searchsorted(token, cuts).clip(max=len(frame) - 1)]
            log_probabilities = np.add.reduceat(np.log(np.maximum(aligned.text_token_probs, 1e-12)), cuts[:-1])
        return {
            "texts": np.array([self._tokenizer.decode(tokens) for tokens in result.sequences_ids], str),
            "scores": np.array(result.scores) * [len(tokens) for tokens in result.sequences_ids],
            "pieces": np.array([self._tokenizer.decode(best[low:high]) for low, high in pairwise(cuts)], str),
            "frames": frames,
            "log_probabilities": log_probabilities,
            "no_speech": np.array(result.no_speech_prob),
            "loudness": _loudness(samples),
        }

    def _whole_characters(self, tokens: list[int]) -> list[int]:
        """The places between tokens that are not inside a character, whose bytes may be several tokens."""
        cuts = [0]
        for end in range(1, len(tokens) + 1):
            if end == len(tokens) or not self._tokenizer.decode(tokens[cuts[-1] : end]).endswith("\ufffd"):
                cuts.append(end)
        return cuts

    def log_likelihoods(self, texts: Sequence[str], encoding: Array, language: str) -> Array:
        """How likely each text is as the start of the clip's transcript."""
        tokens = [self._tokenizer.encode(text, add_special_tokens=False).ids[:_MOST_TOKENS] for text in texts]
        aligned = self._network.align(self._windows([encoding] * len(texts)), self._start(language), tokens, 8)
        return np.array([np.log(np.maximum(each.text_token_probs, 1e-12)).sum() for each in aligned])


def _span(encoding: Array) -> int:
    return min(-(-len(encoding) // _LENGTH_STEP) * _LENGTH_STEP, WINDOW)


def _batches(encodings: Sequence[Array]) -> list[list[int]]:
    by_span: dict[int, list[int]] = {}
    for number, encoding in enumerate(encodings):
        by_span.setdefault(_span(encoding), []).append(number)
    return [same[at : at + _CLIPS_A_BATCH] for same in by_span.values() for at in range(0, len(same), _CLIPS_A_BATCH)]


def _loudness(samples: Array) -> Array:
    """Each frame's power in decibels. Differences ignore hum and an offset."""
    steps = np.diff(samples, prepend=samples[:1])[: len(samples) // FRAME * FRAME].reshape(-1, FRAME)
    return (10 * np.log10(np.square(steps).mean(axis=1) + 1e-12)).astype(np.float16)


def log_mel(samples: Array, bands: int) -> Array:
    """Whisper's features: bands by frames of 10 ms."""
    padded = np.pad(samples.astype(np.float32), _FFT // 2, "reflect")
    frames = np.lib.stride_tricks.sliding_window_view(padded, _FFT)[::_HOP][:-1]
    spectrum = fft.rfft(frames * np.hanning(_FFT + 1)[:-1].astype(np.float32))
    level = np.log10(np.maximum(_mel_filters(bands) @ (spectrum.real**2 + spectrum.imag**2).T, 1e-10))
    return np.ascontiguousarray((np.maximum(level, level.max() - 8) + 4) / 4, np.float32)


@cache
def _mel_filters(bands: int) -> Any:
    """Slaney's triangles of equal area, on a scale that is linear up to 1 kHz (15 mels) and logarithmic above."""
    step = np.log(6.4) / 27
    mels = np.linspace(0, 15 + np.log(RATE / 2 / 1000) / step, bands + 2)
    edges = np.where(mels < 15, mels * 200 / 3, 1000 * np.exp(step * (mels - 15)))
    hertz = fft.rfftfreq(_FFT, 1 / RATE)
    triangles = [np.interp(hertz, edges[i : i + 3], (0, 2 / (edges[i + 2] - edges[i]), 0)) for i in range(bands)]
    return sparse.csr_array(np.array(triangles, np.float32))
