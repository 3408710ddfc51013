"""Makes the sample behind `kwsfst demo`: sentences spoken by Flite and decoded by PocketSphinx.

    python -m tools.make_demo

It needs `flite` on the PATH, and the `decode` extra.
"""

import argparse
import gzip
import re
import subprocess
import tempfile
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pocketsphinx
import soundfile

from kwsfst.audio.media import read_audio
from kwsfst.ingest.recognisers import sphinx
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import EPSILON, Vocabulary

VOCABULARY_SIZE = 6000
# The recogniser is not told of these, so that the demo can find them by their sound.
UNKNOWN = {"reykjavik", "timbuktu", "albuquerque"}
NOISE_DB = 34
PAUSE = 0.4

CALLS = {
    "bank": (
        "rms",
        "good morning i am calling about a charge on my credit card",
        "the statement shows a payment to a hotel in albuquerque",
        "i have never been there and i did not make that payment",
        "please cancel the credit card and send me a new one",
        "i would also like a refund of the late fee",
        "my account number is on the letter that you sent last week",
    ),
    "travel": (
        "slt",
        "hello i need to change my flight to reykjavik",
        "a storm has closed the airport until friday evening",
        "is there a seat on the morning flight instead",
        "i paid for the ticket with my credit card",
        "if not then i want a refund for the whole trip",
        "my luggage is already on its way to reykjavik",
    ),
    "parcel": (
        "awb",
        "i ordered a book about the history of timbuktu",
        "the package was left outside in the rain",
        "the cover is torn and half of the pages are wet",
        "can you send another copy or give me a refund",
        "i would like to speak to the manager about the delivery",
        "thank you very much for your help",
    ),
}


def choose_words() -> dict[str, list[str]]:
    """The pronunciations of the language model's commonest words, and of the sentences' own."""
    entries: dict[str, list[str]] = {}
    for line in sphinx.dictionary().read_text().splitlines():
        word, phones = line.split(" ", 1)
        entries.setdefault(re.sub(r"\(\d+\)$", "", word), []).append(phones)
    model = pocketsphinx.NGramModel.readfile(pocketsphinx.get_model_path("en-us/en-us.lm.bin"))
    plain = [word for word in sphinx.vocabulary().words if re.fullmatch("[a-z][a-z']*", word)]
    common = sorted(plain, key=lambda word: -model.prob([word]))[:VOCABULARY_SIZE]
    spoken = {word for _, *sentences in CALLS.values() for sentence in sentences for word in sentence.split()}
    return {word: entries[word] for word in sorted({*common, *spoken} - UNKNOWN)}


def speak(sentence: str, voice: str, scratch: Path, random: np.random.Generator) -> np.ndarray:
    """The sentence and a pause, with enough noise that the recogniser makes mistakes."""
    subprocess.run(["flite", "-voice", voice, "-t", sentence, "-o", scratch / "said.wav"], check=True)
    speech = read_audio(scratch / "said.wav")
    samples = np.pad(speech, (0, round(PAUSE * sphinx.RATE) + -len(speech) % 160))
    noise = np.convolve(random.standard_normal(len(samples)), np.ones(4) / 2, "same")
    return samples + noise * speech.std() * 10 ** (-NOISE_DB / 20)


def kaldi_text(name: str, lattice: Lattice) -> str:
    """A text CompactLattice, whose placeholder transition ids count frames."""
    frames = np.rint(lattice.time * 100).astype(int)
    columns = lattice.source, lattice.target, lattice.label, lattice.graph, lattice.acoustic
    lines = [
        f"{s}\t{t}\t{label}\t{graph:.3f},{acoustic:.1f},{'_'.join('1' * (frames[t] - frames[s]))}"
        for s, t, label, graph, acoustic in zip(*columns, strict=True)
    ]
    return "\n".join([f"{name} ", *lines, f"{lattice.num_states - 1}\t0,0,", "", ""])


def make(folder: Path, scratch: Path) -> None:
    entries = choose_words()
    vocabulary = Vocabulary([EPSILON, *entries])
    variants = [(word, n, phones) for word, listed in entries.items() for n, phones in enumerate(listed, 1)]
    (scratch / "words.dict").write_text("".join(f"{w}{f'({n})' * (n > 1)} {phones}\n" for w, n, phones in variants))
    files = {
        "words.txt": [f"{word} {label}" for label, word in enumerate(vocabulary.words)],
        "lexicon.txt": [f"{word} {phones}" for word, _, phones in variants],
        **{name: [] for name in ("segments", "text", "utt2spk", "phones.ctm")},
    }
    archive, random = "", np.random.default_rng(0)
    (folder / "audio").mkdir(parents=True, exist_ok=True)
    for call, (voice, *sentences) in CALLS.items():
        pieces = [speak(sentence, voice, scratch, random) for sentence in sentences]
        starts = np.cumsum([0, *map(len, pieces)]) / sphinx.RATE
        for n, (sentence, samples) in enumerate(zip(sentences, pieces, strict=True)):
            name, pcm = f"{call}-{n + 1}", sphinx.to_pcm(samples)
            lattice = sphinx.decode_words(pcm, dict=str(scratch / "words.dict"))
            archive += kaldi_text(name, sphinx.with_full_vocabulary(lattice, vocabulary))
            files["segments"].append(f"{name} {call} {starts[n]:.2f} {starts[n + 1]:.2f}")
            files["text"].append(f"{name} {sentence}")
            files["utt2spk"].append(f"{name} {voice}")
            phones = sphinx.decode_phones(pcm).best_words()
            files["phones.ctm"] += [f"{name} 1 {start:.2f} {end - start:.2f} {phone}" for phone, start, end in phones]
            print(f"{name}: {sentence}\n  heard: {' '.join(word for word, _, _ in lattice.best_words())}")
        path = folder / "audio" / f"{call}.opus"
        soundfile.write(path, np.concatenate(pieces), sphinx.RATE, "OPUS", format="OGG", compression_level=0.95)
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")
    (folder / "lat.1.gz").write_bytes(gzip.compress(archive.encode(), mtime=0))
    licence = distribution("pocketsphinx").read_text("licenses/LICENSE") or ""
    (folder / "lexicon.LICENSE").write_text(licence[: licence.index("SUCH DAMAGE.")] + "SUCH DAMAGE.\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parent.parent / "kwsfst" / "demo")
    with tempfile.TemporaryDirectory() as scratch:
        make(parser.parse_args().folder, Path(scratch))


if __name__ == "__main__":
    main()
