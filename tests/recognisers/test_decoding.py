"""Choosing and running recognisers, with ones that cost nothing."""

from dataclasses import dataclass

import numpy as np
import pytest

import kwsfst
from kwsfst.errors import InputError
from kwsfst.ingest import decode_cache
from kwsfst.ingest.recognisers import registry
from kwsfst.ingest.recognisers.protocol import Recogniser
from kwsfst.lattice.lattice import Lattice
from tests.formats.reading import posteriors, said

SURELY_GERMAN, PERHAPS_WELSH = 0.5, 0.3
decoded = []


@dataclass
class Parrot(Recogniser):
    """It hears its own name in every clip, and tells a clip's language by its level."""

    name: str
    detects_language: bool = True
    releases_gil: bool = True

    def languages(self, clips, hardware):
        by_level = {SURELY_GERMAN: {"de": 0.9999, "en": 0.0001}, PERHAPS_WELSH: {"cy": 0.7, "en": 0.3}}
        return [by_level.get(round(float(clip.max()), 1), {"en": 1.0}) for clip in clips]

    def decode(self, clips, language, hardware):
        decoded.append(len(clips))
        return [{"word": np.array(self.name)} for _ in clips]

    def lattices(self, decode, seconds):
        return [Lattice.from_words("", [(str(decode["word"]), 0, seconds)])]


@pytest.fixture(autouse=True)
def parrots(monkeypatch):
    decoded.clear()
    monkeypatch.setattr(registry, "RECOGNISERS", [lambda name, _: Parrot(name) if name.isalpha() else None])


@pytest.fixture
def build(tmp_path):
    def run(recogniser=None, jobs=1, replace=False, **options):
        source = kwsfst.read_lattices(tmp_path / "audio", recogniser=recogniser, voice_detector="none", **options)
        return kwsfst.Index.build(tmp_path / "talks.idx", source, jobs=jobs, replace=replace)

    return run


def origin_of(index, utterance):
    return index.snapshot.origin(index.snapshot.row_of(utterance))


def test_speech_keeps_its_recogniser_language_and_file(record, build):
    path = record("talk")
    assert origin_of(build("polly"), "talk") == ("lattice", "polly", "en", str(path))


def test_further_recognisers_share_a_tier_of_letters_and_add_no_duration(record, build):
    record("talk")
    index = build(["polly", "ab", "cd"])
    assert said(index.lattice("talk")) == "polly"
    assert posteriors(index.lattice("talk", "grapheme")) == pytest.approx(dict.fromkeys("abcd", 0.5), abs=0.01)
    assert index.snapshot.duration == 1


def test_an_index_keeps_its_own_recognisers(record, build):
    record("first")
    build(["polly", "ab"])
    record("second")
    index = build()
    assert said(index.lattice("second")) == "polly"
    assert said(index.lattice("second", "grapheme")) == "a b"


def test_a_recogniser_can_be_added_to_indexed_recordings(record, build):
    record("talk")
    build("polly")
    assert said(build(["polly", "ab"]).lattice("talk", "grapheme")) == "a b"


def test_an_indexed_recording_is_not_decoded_again(record, build):
    path = record("talk")
    build("polly")
    decode_cache.forget(str(path))
    assert build("cracker").report.present == 1
    assert decoded == [1]


def test_replacing_a_decode_leaves_no_tier_of_the_old_one(record, build):
    record("talk")
    build(["polly", "ab"])
    index = build("cracker", replace=True)
    assert said(index.lattice("talk")) == "cracker"
    assert index.snapshot.units == ["word"]


@pytest.mark.parametrize(
    ("installed", "best", "chosen"),
    [
        ({"pocketsphinx", "ctranslate2"}, False, "pocketsphinx"),
        ({"pocketsphinx", "ctranslate2"}, True, "whisper"),
        ({"onnx", "ctranslate2"}, False, "whisper"),
        ({"onnx"}, False, "wav2vec2"),
    ],
)
def test_the_default_is_pocketsphinx_or_else_the_best_installed(monkeypatch, installed, best, chosen):
    monkeypatch.setattr(registry, "find_spec", installed.__contains__)
    assert registry.default_name(best, None) == chosen


def test_the_default_names_the_better_choice(record, cli, tmp_path):
    pytest.importorskip("pocketsphinx")
    assert "--recogniser whisper" in cli("index", record("talk"), "-o", tmp_path / "talks.idx").err


def test_a_recording_leaves_the_usual_language_only_when_that_is_clear(record, build):
    for number in range(3):
        record(f"english{number}")
    record("german", SURELY_GERMAN)
    record("accented", PERHAPS_WELSH)
    index = build("polly")
    assert origin_of(index, "german").language == "de"
    assert origin_of(index, "accented").language == "en"


def test_a_given_language_is_stored_for_decodes_and_transcripts(record, build):
    record("talk").with_name("film.srt").write_text("1\n00:00:00,000 --> 00:00:01,000\nHello there.\n")
    index = build("polly", language="French")
    assert {info.origin.language for info in index.snapshot.manifest.segments} == {"fr"}


def test_short_files_are_decoded_together(record, build):
    for number in range(5):
        record(f"memo{number}")
    build("polly")
    assert decoded == [5]


def test_finished_work_outlives_a_failure(record, build, monkeypatch):
    record("talk")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Parrot, "lattices", lambda *_: 1 / 0)
        build("polly")
    assert said(build("polly").lattice("talk")) == "polly"
    assert decoded == [1]


def test_a_damaged_cache_only_costs_time(record, build, tmp_path):
    record("talk")
    build("polly")
    for path in tmp_path.glob("decodes/*/*.npz"):
        path.write_bytes(path.read_bytes()[:40])
    assert said(build("polly", replace=True).lattice("talk")) == "polly"


def test_a_recording_with_no_speech_keeps_its_length_and_is_named(record, cli, tmp_path):
    path = record("hush", 0.0, seconds=6)
    result = cli("index", path, "-o", tmp_path / "talks.idx", "--recogniser", "polly")
    assert "hush.wav: no speech was found" in result.err
    assert decoded == []
    assert kwsfst.Index.open(tmp_path / "talks.idx").snapshot.duration == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recogniser": "no-such"}, "there is no recogniser 'no-such'"),
        ({"recogniser": "polly", "device": "gpu"}, "Choose cpu, cuda"),
        ({"recogniser": "polly", "language": "Germn"}, "Did you mean german"),
    ],
)
def test_a_wrong_option_is_named(record, build, options, message):
    record("talk")
    with pytest.raises(InputError, match=message):
        build(**options)
