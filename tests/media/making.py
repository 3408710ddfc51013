"""Small media files, made with PyAV from the demo's speech."""

from fractions import Fraction
from functools import cache
from pathlib import Path

import av
import numpy as np
from scipy.signal import correlate

import kwsfst
from kwsfst.audio.media import read_audio

RATE = 16000
DEMO = Path(kwsfst.__file__).parent / "demo"
FRAME_RATE = 10


@cache
def speech(name="bank", seconds=6.0):
    return read_audio(DEMO / f"audio/{name}.opus", end=seconds)


def silence(seconds):
    return np.zeros(round(seconds * RATE), np.float32)


def write(path, samples, codec="aac", video=None, rate=RATE, delay=0.0, gap=None, options=None, tags=None, cues=None):
    """Sound that starts `delay` seconds in, and pauses for `gap` = (when, how long).

    A video's brightness counts its frames, modulo 12. `cues` maps the languages of subtitle tracks to lists of
    (start, end, text).
    """
    samples = samples.reshape(len(samples), -1).astype(np.float32)
    layout = {1: "mono", 2: "stereo", 6: "5.1"}[samples.shape[1]]
    with av.open(str(path), "w", options=options) as file:
        file.metadata.update(tags or {})
        if video:
            picture = file.add_stream(video, FRAME_RATE, {"g": "20"}, width=64, height=48, pix_fmt="yuv420p")
        if codec:
            sound = file.add_stream(codec, rate, layout=layout)
        subtitles = {language: file.add_mux_stream("subrip") for language in cues or {}}
        for language, stream in subtitles.items():
            stream.metadata["language"] = language
        for language, stream in subtitles.items():
            for start, end, text in cues[language]:
                packet = av.Packet(text.encode())
                packet.stream, packet.time_base, packet.duration = (
                    stream,
                    Fraction(1, 1000),
                    round(1000 * (end - start)),
                )
                packet.pts = packet.dts = round(1000 * start)
                file.mux(packet)
        for number in range(round((delay + len(samples) / RATE) * FRAME_RATE) if video else 0):
            frame = av.VideoFrame.from_ndarray(np.full((48, 64, 3), 20 * (number % 12), np.uint8))
            frame.pts = number
            file.mux(picture.encode(frame))
        for at in range(0, len(samples) if codec else 0, RATE):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples[at : at + RATE].T), "fltp", layout)
            frame.sample_rate, frame.time_base = RATE, Fraction(1, RATE)
            frame.pts = at + round(RATE * (delay + (gap[1] if gap and at >= gap[0] * RATE else 0)))
            file.mux(sound.encode(frame))
        for stream in (*file.streams.video, *file.streams.audio):
            file.mux(stream.encode())
    return path


def place_of(part, samples):
    """The second at which `samples` holds `part`. It is an error if they do not."""
    likeness = correlate(samples, part, "valid")
    at = int(np.abs(likeness).argmax())
    assert abs(np.corrcoef(samples[at : at + len(part)], part)[0, 1]) > 0.8
    return at / RATE


def frame_numbers(path):
    """The numbers that `write` painted, as they are in the middle of each of a video's frames."""
    with av.open(str(path)) as file:
        frames = [frame.to_ndarray(format="rgb24") for frame in file.decode(video=0)]
    return [frame[len(frame) // 2, frame.shape[1] // 2].mean() / 20 for frame in frames]
