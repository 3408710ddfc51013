"""What recordings are called, which files belong together, and that no input is dropped without being named."""

import logging
import subprocess
import sys
from pathlib import Path

import pytest

import kwsfst
from kwsfst.ingest.naming import inputs_of
from kwsfst.ingest.readers import READERS
from tests.formats.reading import said

DEMO = Path(kwsfst.__file__).with_name("demo")


def named(*files):
    roles = {Path("/in", file): "captions" if file.endswith(("vtt", "srt")) else "media" for file in files}
    return {
        str(found.path.relative_to("/in")): (found.name, found.audio and str(found.audio.relative_to("/in")))
        for found in inputs_of(Path("/in"), roles)
    }


def write(path, *texts):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("WEBVTT\n\n" + "".join(f"00:0{n}.000 --> 00:0{9 - n}.000\n{t}\n\n" for n, t in enumerate(texts)))
    return path


def build(tmp_path, *inputs, **options):
    return kwsfst.Index.build(tmp_path / "idx", kwsfst.read_lattices(*inputs), tiers="word", **options)


def recordings(index, term):
    return sorted(hit.recording for hit in index.search(term, exact=True))


def test_only_files_that_share_a_name_are_named_by_their_paths():
    assert named("jan/t.vtt", "feb/t.vtt", "feb/u.vtt", "a/m.wav", "b/m.mp3") == {
        "jan/t.vtt": ("jan/t", None),
        "feb/t.vtt": ("feb/t", None),
        "feb/u.vtt": ("u", None),
        "a/m.wav": ("a/m", None),
        "b/m.mp3": ("b/m", None),
    }


def test_captions_keep_their_language_in_their_name_and_find_their_audio():
    assert named("t.en.vtt", "t.pt-BR.srt", "t.German.sdh.srt", "t.wav", "u.v2.vtt", "u.wav") == {
        "t.en.vtt": ("t.en", "t.wav"),
        "t.pt-BR.srt": ("t.pt-BR", "t.wav"),
        "t.German.sdh.srt": ("t.German.sdh", "t.wav"),
        "u.v2.vtt": ("u.v2", None),
        "u.wav": ("u", None),
    }


@pytest.mark.parametrize("layout", ["{kind}/{month}/t", "{month}/{kind}/t", "{month}/t"])
def test_audio_is_found_in_a_folder_that_corresponds(layout):
    pairs = {layout.format(kind="text", month=m) + ".vtt": layout.format(kind="sound", month=m) + ".wav" for m in "jf"}
    assert {path: audio for path, (_, audio) in named(*pairs, *pairs.values()).items()} == pairs


def test_files_named_one_by_one_are_told_apart_too(tmp_path):
    files = write(tmp_path / "jan/t.vtt", "budget"), write(tmp_path / "feb/t.vtt", "roof")
    assert {lattice.utterance: said(lattice) for lattice in kwsfst.read_lattices(*files)} == {
        "jan/t": "budget",
        "feb/t": "roof",
    }


def test_a_file_keeps_its_name_when_its_folder_grows(tmp_path):
    build(tmp_path, write(tmp_path / "in/jan/t.vtt", "budget").parents[1])
    write(tmp_path / "in/feb/t.vtt", "roof")
    build(tmp_path, tmp_path / "in")
    index = build(tmp_path, tmp_path / "in/feb/t.vtt", replace=True)
    assert recordings(index, "budget") == ["t"]
    assert recordings(index, "roof") == ["feb/t"]


def test_another_file_with_a_taken_name_is_not_already_there(tmp_path):
    build(tmp_path, write(tmp_path / "jan/t.vtt", "the budget is late"), audio={"t": "first.wav"})
    write(tmp_path / "feb/t.vtt", "the roof is late", "<v Bo>yes").with_suffix(".wav").touch()
    index = build(tmp_path, write(tmp_path / "feb/new.vtt", "new").parent)
    (error,) = index.report.skipped
    assert f"{tmp_path}/feb/t.vtt: its name t is taken by other speech, from {tmp_path}/jan/t.vtt. To add" in str(error)
    assert (index.report.added, index.report.present) == (1, 0)
    assert index.snapshot.audio["t"] == "first.wav"


def test_a_moved_file_is_already_there_and_a_changed_one_is_named(tmp_path, caplog):
    build(tmp_path, first := write(tmp_path / "a/t.vtt", "budget"))
    assert build(tmp_path, write(tmp_path / "b/t.vtt", "budget")).report.present == 1
    assert build(tmp_path, write(first, "roof")).report.present == 1
    assert f"{first}: t has changed since it was indexed" in caplog.text


def test_format_1_which_kept_no_sources_knows_a_file_by_its_words(tmp_path):
    """Its readers kept labels and full stops."""
    words = [(word, n, n + 1) for n, word in enumerate("Ann the budget is very late.".split())]
    kwsfst.Index.build(tmp_path / "idx", kwsfst.Lattice.from_words("t", words), tiers="word")
    assert build(tmp_path, write(tmp_path / "a/t.vtt", "<v Ann>The budget is very late.", "<v Bo>Oh")).report.added == 0
    with pytest.raises(kwsfst.InputError, match="^[^:]*b/t.vtt: its name t is taken by other speech"):
        build(tmp_path, write(tmp_path / "b/t.vtt", "The roof is very old."))


def test_replacing_a_transcript_takes_its_overlapping_speech_too(tmp_path):
    build(tmp_path, write(tmp_path / "t.vtt", "<v Ann>budget", "<v Bo>yes"))
    (tmp_path / "t.vtt").write_text("WEBVTT\n\n00:00.000 --> 00:01.000\nroof\n")
    index = build(tmp_path, tmp_path / "t.vtt", replace=True)
    assert [turn.text for turn in index.transcript("t").turns] == ["roof"]


def test_audio_given_apart_serves_captions_with_a_language(tmp_path):
    index = build(tmp_path, write(tmp_path / "t.de.vtt", "Dach"), audio={"t": "t.wav"})
    assert index.snapshot.audio["t.de"] == "t.wav"
    assert index.transcript("t.de").language == "de"


def test_every_file_that_is_left_out_is_named(tmp_path, caplog):
    caplog.set_level(logging.INFO, "kwsfst")
    write(tmp_path / "t.srt", "budget")
    left_out = [write(tmp_path / "t.vtt", "budget"), write(tmp_path / "music.vtt", "[Music]"), tmp_path / "silent.json"]
    left_out += [tmp_path / "none.srt", *(tmp_path / f"notes{n}.md" for n in range(9))]
    for path in left_out[2:]:
        path.write_text({".json": '{"text": ""}', ".srt": "", ".md": "Monday"}[path.suffix])
    assert [lattice.utterance for lattice in kwsfst.read_lattices(tmp_path)] == ["t"]
    assert [path.name for path in left_out if path.name not in caplog.text] == []


def test_audio_of_one_stem_is_a_copy_only_if_it_sounds_the_same(tmp_path, caplog):
    soundfile = pytest.importorskip("soundfile")
    pytest.importorskip("pocketsphinx")
    caplog.set_level(logging.INFO, "kwsfst")
    samples, rate = soundfile.read(min((DEMO / "audio").iterdir()), 48000)
    for name, sound in {"memo.wav": samples, "memo.flac": samples, "memo.aiff": samples[::-1]}.items():
        soundfile.write(tmp_path / name, sound, rate)
    audio = kwsfst.read_lattices(tmp_path).audio
    assert {name: Path(path).name for name, path in audio.items()} == {"memo": "memo.wav", "memo.aiff": "memo.aiff"}
    assert "memo.flac: passed over, since memo.wav is the same recording" in caplog.text


def test_a_new_reader_is_one_object_in_the_registry(tmp_path, monkeypatch):
    class Labels:
        def recognises(self, file):
            return file.begins(r"\ALABELS$")

        def read(self, file):
            rows = (line.split("\t") for line in file.text().splitlines()[1:])
            yield kwsfst.Transcript([kwsfst.Turn([kwsfst.Word(text, float(a), float(b))]) for a, b, text in rows])

    monkeypatch.setattr("kwsfst.ingest.readers.READERS", [Labels(), *READERS])
    (tmp_path / "t.txt").write_text("LABELS\n1\t2\tThe roof.\n")
    (lattice,) = kwsfst.read_lattices(tmp_path / "t.txt")
    assert said(lattice) == "The roof"
    assert lattice.origin == ("transcript", "", "", str(tmp_path / "t.txt"))


def test_finding_kaldis_lattices_imports_no_other_reader(tmp_path):
    (tmp_path / "lat.txt").write_text("u \n0 1 1 0,0,1\n1 0,0,\n\n")
    (tmp_path / "words").write_text("<eps> 0\nhi 1\n")
    code = "import sys, kwsfst; kwsfst.read_lattices('lat.txt', words='words'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert [reader.name for reader in READERS if f"kwsfst.formats.{reader.name}" in loaded.stdout.split()] == []
