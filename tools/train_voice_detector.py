"""Train the built-in voice detector, on speech mixed with made-up music and noise.

python -m tools.train_voice_detector SPEECH_FOLDER... --silero ONNX --soundfont SF2 --work FOLDER

The Silero detector labels the clean speech. FluidSynth, which must be installed, plays the music from random notes.
"""

import argparse
import struct
import subprocess
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from kwsfst.audio import voice, voice_network
from kwsfst.audio.filterbank import RATE, log_mel
from kwsfst.audio.media import find_audio, read_audio
from kwsfst.audio.voice_network import BANDS, DILATIONS, STRIDE, activations, features, taps

FILES_A_FOLDER, MUSIC_SECONDS, NOISE_SECONDS = 400, 2400, 900
WIDTH, BATCH, FRAMES, UPDATES = 64, 24, 480, 4400
# A missed word costs more than a little music.
SPEECH_WEIGHT = 3.0

random = np.random.default_rng(0)


def powers(samples):
    return np.exp(log_mel(samples.astype(np.float32))[:, : BANDS + 4]).astype(np.float32)


def speech(folders, silero):
    """Band powers at one level, and each frame's label."""
    frames, labels = [], []
    for folder in folders:
        paths = sorted(find_audio(folder).values())
        for path in random.permutation(paths)[:FILES_A_FOLDER]:
            samples = read_audio(str(path), None, end=8)
            power = powers(samples)
            spoken = voice.speech_probability(samples, silero)[np.arange(len(power)) * 160 // voice.FRAME] > 0.5
            if spoken.any():
                frames.append(power / power[spoken].mean())
                labels.append(spoken)
    return np.concatenate(frames), np.concatenate(labels)


def notes():
    """(seconds, MIDI message) for passages of 4 s, each with its own instruments, key and beat."""
    for start in range(0, MUSIC_SECONDS, 4):
        beat, key = random.uniform(0.25, 0.8), random.integers(12)
        scale = [note for note in range(28, 96) if (note - key) % 12 in (0, 2, 4, 5, 7, 9, 11)]
        for channel in [*range(random.integers(1, 5)), *[9] * (random.random() < 0.55)]:
            yield (
                start,
                [0xC0 + channel, random.choice([0, 8, 16, 24, 25, 32, 40]) if channel == 9 else random.integers(128)],
            )
            step, degree, chord = (
                beat * random.choice([0.25, 0.5, 0.5, 1, 2, 4]),
                random.integers(35),
                random.integers(3),
            )
            step, hold, bends = min(step, beat) if channel == 9 else step, random.uniform(0.4, 1), random.random() < 0.2
            for time in np.arange(start, start + 4, step):
                degree = np.clip(degree + random.integers(-3, 4), 0, len(scale) - 5)
                pitches = scale[degree : degree + (5 if chord == 0 else 1) : 2]
                pitches = (
                    random.choice([35, 36, 38, 40, 42, 42, 46, random.integers(35, 82)], 2) if channel == 9 else pitches
                )
                for pitch in pitches if random.random() < 0.85 else ():
                    yield time, [0x90 + channel, pitch, random.integers(60, 120)]
                    yield time + hold * step, [0x80 + channel, pitch, 0]
                for share, bend in zip(
                    np.linspace(0, 1, 8), np.linspace(*random.integers(128, size=2), 8), strict=True
                ):
                    yield time + share * step, [0xE0 + channel, 0, int(bend) if bends else 64]


def music(soundfont, work):
    track, now = bytearray(), 0
    for time, message in sorted(notes(), key=lambda event: event[0]):
        wait = round(time * 1000) - now
        track.extend([0x80 | wait >> 7, wait & 0x7F, *map(int, message)])
        now += wait
    track += b"\0\xff\x2f\0"
    (work / "music.mid").write_bytes(struct.pack(">4sIHHH4sI", b"MThd", 6, 0, 1, 500, b"MTrk", len(track)) + track)
    render = ["fluidsynth", "-niq", "-C0", "-r", str(RATE), "-F", work / "music.wav", soundfont, work / "music.mid"]
    subprocess.run(render, check=True, capture_output=True)
    return powers(read_audio(work / "music.wav", None, end=MUSIC_SECONDS))


def noise():
    """Three seconds of coloured noise, of beeps or of hum: steady, pulsing or in bursts."""
    time = np.arange(3 * RATE) / RATE
    if random.random() < 0.5:
        tilt = np.interp(np.linspace(0, 1, len(time) // 2 + 1) ** 0.4, np.linspace(0, 1, 8), random.normal(0, 1, 8))
        sound = np.fft.irfft(np.fft.rfft(random.normal(size=len(time))) * np.exp(tilt))
    else:
        sound, length, overtones = np.zeros(len(time)), random.uniform(0.1, 3), random.choice([1, 1, 3, 8])
        for _ in range(random.integers(1, 4)):
            pitch = np.exp(random.uniform(4, 7.3) + random.normal(0, 0.3, 31))[(time / length).astype(int)]
            phase = np.cumsum(pitch * (1 + random.choice([0, 0, 0.01]) * np.sin(35 * time))) * 2 * np.pi / RATE
            sound += sum(np.sin((k * phase % (2 * np.pi)).astype(np.float32)) / k for k in range(1, overtones + 1))
    cycle = (time * np.exp(random.uniform(-1, 2.3))) % 1
    shapes = [1.0, 1.0, np.exp(-cycle * random.uniform(2, 30)), cycle < random.uniform(0.2, 0.9), np.sin(np.pi * cycle)]
    return 0.05 * sound / sound.std() * shapes[random.integers(len(shapes))]


def drawn(power, labels=None):
    """A batch of passages, each at another pace, with its bands shifted and filtered."""
    pace, shift = np.exp(random.normal(0, 0.15, (BATCH, 1))), random.integers(-2, 3, (BATCH, 1, 1))
    rows = (random.integers(len(power), size=(BATCH, 1)) + (pace * np.arange(FRAMES)).astype(int)) % len(power)
    passages = np.take_along_axis(power[rows], (np.arange(BANDS) + shift).clip(0), axis=2)
    if labels is None:
        passages /= passages.mean(axis=(1, 2), keepdims=True) + 1e-9
    return passages * filters(0.35), None if labels is None else labels[rows]


def filters(spread):
    curve = random.normal(0, spread, (BATCH, 1, BANDS)).cumsum(axis=2)
    return np.exp(curve - curve.mean(axis=2, keepdims=True)).astype(np.float32)


def chance(share):
    return random.random((BATCH, 1, 1)) < share


def gain(lowest, highest):
    return (10 ** (random.uniform(lowest, highest, (BATCH, 1, 1)) / 10)).astype(np.float32)


def batch(data):
    voices, labels = drawn(data["speech"], data["labels"])
    # Some examples have no speech, and some have only a word or two.
    first, length = random.integers(FRAMES, size=(BATCH, 1, 1)), random.integers(35, 150, (BATCH, 1, 1))
    is_heard = chance(0.6) & (chance(0.65) | (np.abs(np.arange(FRAMES)[:, None] - first) < length / 2))
    voices, labels = voices * is_heard, labels & is_heard[..., 0]
    decay = np.exp(-0.138 / random.uniform(0.2, 1.5))
    voices += lfilter(np.float32([1 - decay]), np.float32([1, -decay]), voices, axis=1) * gain(-12, 3) * chance(0.3)
    mixed = (
        voices
        + drawn(data["music"])[0] * gain(-22, 1) * chance(0.6)
        + drawn(data["noise"])[0] * gain(-26, 7) * chance(0.5)
    )
    mixed[..., :5] *= np.where(chance(0.2), np.float32([1e-4, 1e-3, 1e-2, 0.1, 0.5]), 1)
    energies = np.log(mixed * filters(0.15) + 1e-9)
    return features(energies), labels[:, STRIDE // 2 :: STRIDE]


def gradients(inputs, labels, layers):
    """Of the weighted cross-entropy, by layer; and the loss."""

    def through(values, error):
        error = error.reshape(-1, error.shape[2])
        return np.vstack([values.reshape(len(error), -1).T @ error, error.sum(axis=0)])

    *values, logits = activations(inputs, layers)
    weight = np.where(labels, SPEECH_WEIGHT, 1).astype(np.float32) / labels.size
    error = ((0.5 + 0.5 * np.tanh(logits / 2) - labels) * weight)[..., None]
    found, error = [through(values[-1], error)], error * layers[-1][:-1, 0]
    for k in reversed(range(len(DILATIONS))):
        gap, gated = DILATIONS[k], error * (values[k + 1] > values[k])
        found.append(through(taps(values[k], gap), gated))
        before, own, after = np.split(
            (gated.reshape(-1, WIDTH) @ layers[k + 1][:-1].T).reshape(BATCH, -1, 3 * WIDTH), 3, 2
        )
        error = error + own
        error[:, :-gap] += before[:, gap:]
        error[:, gap:] += after[:, :-gap]
    found.append(through(inputs, error * (values[0] > 0)))
    return found[::-1], float((weight * np.logaddexp(0, np.where(labels, -logits, logits))).sum())


def train(data):
    """By Adam (Kingma and Ba), with a rate that falls to nothing."""
    shapes = [(STRIDE * BANDS + 1, WIDTH), *[(3 * WIDTH + 1, WIDTH)] * len(DILATIONS), (WIDTH + 1, 1)]
    layers = [random.normal(0, 0.6 / np.sqrt(shape[0]), shape).astype(np.float32) for shape in shapes]
    means, squares, losses = [0 * layer for layer in layers], [0 * layer for layer in layers], []
    for update in range(1, UPDATES + 1):
        found, loss = gradients(*batch(data), layers)
        rate = 2e-3 * min(update / 100, 1) * (1 - update / UPDATES)
        for layer, mean, square, gradient in zip(layers, means, squares, found, strict=True):
            mean += 0.1 * (gradient - mean)
            square += max(0.01, 1 / update) * (gradient**2 - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-8)
        losses.append(loss)
        if update % 400 == 0:
            print(f"update {update}: loss {np.mean(losses[-400:]):.3f}", flush=True)
    return layers


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", nargs="+", type=Path)
    for name in ("--silero", "--soundfont", "--work"):
        parser.add_argument(name, type=Path, required=True)
    given = parser.parse_args()
    if not (kept := given.work / "voice-data.npz").exists():
        frames, labels = speech(given.speech, str(given.silero))
        noises = np.concatenate([powers(noise() + random.normal(0, 1e-5, 3 * RATE)) for _ in range(NOISE_SECONDS // 3)])
        np.savez(kept, speech=frames, labels=labels, music=music(given.soundfont, given.work), noise=noises)
    layers = train(dict(np.load(kept)))
    np.savez_compressed(voice_network.WEIGHTS, *(layer.astype(np.float16) for layer in layers))


if __name__ == "__main__":
    main()
