"""The voice detectors' accuracy, and the cost of reading a three-hour video.

python -m tools.benchmark_media voice MUSIC_FOLDER [--split dev] [--clips FOLDER] [--detector NAME]...
python -m tools.benchmark_media long WORK_FOLDER
python -m tools.benchmark_media memory WORK_FOLDER [--recogniser NAME] [--hours N]
"""

import argparse
import os
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import av
import numpy as np
import psutil
import soxr

from kwsfst.audio.cutting import Span, cut
from kwsfst.audio.media import find_audio, read_audio
from kwsfst.audio.stretches import RATE, plan
from kwsfst.audio.voice import speech_spans
from kwsfst.formats.source import ReadOptions
from tools.measure import CORPUS, KWSFST, cpu_of_call

UTTERANCES, GAP, LEVEL, HOURS = 100, 6, 0.05, 3


def remarks(split, count):
    """Remarks of `count` words with silence between them, and each word's first and last sample."""
    words = defaultdict(list)
    for fields in map(str.split, (CORPUS / split / "ref.rttm").read_text().splitlines()):
        if fields[0] == "LEXEME":
            words[fields[1]].append((float(fields[3]), float(fields[3]) + float(fields[4])))
    paths, names = find_audio(CORPUS / split / "audio"), [name for name in words if len(words[name]) >= 10]
    parts, places = [np.zeros(GAP * RATE)], []
    for name in names[:: len(names) // UTTERANCES][:UTTERANCES]:
        times = np.array(words[name][:count] if count > 1 else [max(words[name][:10], key=np.ptp)])
        samples = read_audio(paths[name], None, RATE, times[0, 0], times[-1, 1])
        places.append(sum(map(len, parts)) + (times - times[0, 0]) * RATE)
        parts += [LEVEL * samples / samples.std(), parts[0]]
    return np.concatenate(parts), np.concatenate(places).astype(int)


def pink(count):
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=1 << 20))
    noise = np.fft.irfft(spectrum / np.sqrt(np.arange(len(spectrum)) + 3000))
    return np.resize(noise / noise.std(), count)


def conditions(speech, music):
    noise, below = pink(len(speech)), LEVEL * 10 ** (-5 / 20)
    yield "clean", speech + 0.01 * LEVEL * noise
    yield "very quiet", 0.02 * (speech + 0.02 * LEVEL * noise)
    yield "telephone", soxr.resample(soxr.resample(speech + 0.06 * LEVEL * noise, RATE, 7000), 7000, RATE)
    yield "noise 5 dB below", speech + below * noise
    yield "music 5 dB below", speech + below * np.resize(music, len(speech))


def kept(samples, detector):
    """Which samples are decoded, in stretches as long as Whisper's."""
    mask = np.zeros(len(samples), bool)
    for first in range(0, len(samples), 130 * RATE):
        for start, end in speech_spans(samples[first : first + 130 * RATE].astype(np.float32), detector):
            mask[first + start : first + end] = True
    return mask


def voice(given):
    tunes = [read_audio(path, None, RATE, 10, 70) for path in sorted(find_audio(given.folder).values())]
    music, detectors = np.concatenate([tune / tune.std() for tune in tunes]), given.detector or ["builtin"]
    for count in (1, 8):
        speech, places = remarks(given.split, count)
        for name, samples in conditions(speech, music):
            lost = [np.mean(~kept(samples, detector)[places].all(axis=1)) for detector in detectors]
            print(f"of {len(places)} words in runs of {count}, {name}: lost", *(f"{share:.1%}" for share in lost))
    for name, samples in (("music", LEVEL * music), ("noise", LEVEL * pink(120 * RATE))):
        skipped = [1 - kept(samples, detector).mean() for detector in detectors]
        print(f"{len(samples) / RATE:.0f} s of {name}: skipped", *(f"{share:.1%}" for share in skipped))
    if given.clips:
        clips = [read_audio(path, None) for path in sorted(given.clips.rglob("*.mp3"))]
        lost = [sum(not speech_spans(clip, detector) for clip in clips) for detector in detectors]
        print(f"of {len(clips)} clips, lost", *lost)
    costs = [cpu_of_call(lambda detector=detector: kept(music, detector), 2) for detector in detectors]
    print("CPU seconds an hour:", *(f"{cost * 3600 * RATE / len(music):.1f}" for cost in costs))


def long_video(path, codec, seconds, hours=HOURS):
    """Some seconds of video with speech in stereo, repeated for hours without encoding it again."""
    part = path.with_stem("part")
    if path.exists():
        return str(path)
    speech = read_audio(Path(__file__).parent.parent / "kwsfst/demo/audio/bank.opus", None, 48000)
    with av.open(str(part), "w") as file:
        picture = file.add_stream("h264", 25, {"preset": "ultrafast"}, width=640, height=360)
        sound = file.add_stream(codec, 48000, layout="stereo")
        for number in range(seconds * 25):
            file.mux(picture.encode(av.VideoFrame.from_ndarray(np.full((540, 640), number % 200, np.uint8), "yuv420p")))
        frame = av.AudioFrame.from_ndarray(np.tile(np.resize(speech, seconds * 48000), (2, 1)), "fltp", "stereo")
        frame.sample_rate, frame.pts = 48000, 0
        file.mux([*picture.encode(), *sound.encode(frame), *sound.encode()])
    with av.open(str(path), "w") as file:
        for repeat in range(round(hours * 3600 / seconds)):
            with av.open(str(part)) as source:
                streams = list(file.streams) or [file.add_stream_from_template(stream) for stream in source.streams]
                for packet in source.demux():
                    if packet.size and packet.pts >= 0:
                        shift = round(repeat * seconds / packet.time_base)
                        packet.pts, packet.dts = packet.pts + shift, packet.dts + shift
                        packet.stream = streams[packet.stream_index]
                        file.mux(packet)
    return str(path)


def long(given):
    path = long_video(given.folder / "long.mp4", "aac", 64)
    began = time.process_time()
    stretches = plan("long", path, ReadOptions(), 30).stretches
    print(f"plan: {time.process_time() - began:.2f} s")
    for at in (10, HOURS * 3600 - 60):
        print(f"read 5 s at {at} s: {cpu_of_call(lambda at=at: read_audio(path, None, RATE, at, at + 5), 3):.3f} s")
        clip = cpu_of_call(lambda at=at: cut([Span(path, at, at + 5)], given.folder / "clip.mp4", video=True))
        print(f"cut 5 s of video at {at} s: {clip:.2f} s")
    began = time.process_time()
    lengths = [len(excerpt.samples) / RATE for stretch in stretches[:10] for excerpt in stretch.read()]
    cost = (time.process_time() - began) * 3600 / stretches[9].end
    print(f"read, find speech and cut: {cost:.1f} s an hour; excerpts of {np.mean(lengths):.1f} s on average")


def memory(given):
    """The sound is lossless and repeats within a stretch, so all but a few minutes come from the cache of decodes."""
    path = long_video(given.folder / f"{given.hours:g}-hours.mov", "pcm_s16le", 26, given.hours)
    with tempfile.TemporaryDirectory() as folder:
        command = [*KWSFST, "index", path, "-o", f"{folder}/long.idx", "--recogniser", given.recogniser, "--jobs", "2"]
        process, sizes = psutil.Popen(command, env=os.environ | {"KWSFST_DECODES": folder}), []
        while process.poll() is None:
            with suppress(psutil.Error):
                sizes.append([each.memory_info().rss / 1e6 for each in [process, *process.children(recursive=True)]])
            time.sleep(0.1)
    peak = max(sizes, key=sum)
    print(f"status {process.returncode}; peak resident memory {sum(peak):.0f} MB in {len(peak)} processes")
    print(f"the largest single process: {max(map(max, sizes)):.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["voice", "long", "memory"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--split", default="dev")
    parser.add_argument("--clips", type=Path, help="MP3 clips that all hold speech")
    parser.add_argument("--detector", action="append")
    parser.add_argument("--recogniser", default="openai/whisper-base")
    parser.add_argument("--hours", type=float, default=HOURS)
    given = parser.parse_args()
    {"voice": voice, "long": long, "memory": memory}[given.what](given)


if __name__ == "__main__":
    main()
