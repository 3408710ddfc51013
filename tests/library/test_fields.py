import json

import pandas as pd
import pytest

from kwsfst import Index, InputError, read_lattices
from kwsfst.formats.dates import iso_date
from kwsfst.formats.fields import read_fields
from tests.library.talks import build, write_captions

TALK = {"talk": {"title": "Tax, again", "date": "2024-03-25"}}


@pytest.mark.parametrize(
    "written",
    ["2024-03-25", "20240325", "2024/3/25", "25.03.2024", "25/3/2024", "3/25/2024 9:00", "2024-03-25T23:10:00Z"]
    + ["25 March 2024", "Mar 25th, 2024", "25-Mar-2024", "Mon, 25 Mar 2024 10:00:00 GMT"],
)
def test_a_date_is_read_however_it_is_written(written):
    assert iso_date(written) == "2024-03-25"


@pytest.mark.parametrize("written", ["2024-02-30", "25/03/24", "45376", "soon", "03/04/2024", "13/13/2024"])
def test_a_date_that_is_unreal_or_in_doubt_is_refused(written):
    with pytest.raises(InputError, match=written):
        iso_date(written)


@pytest.mark.parametrize(
    "text",
    [
        '"recording","title","date"\n"talk","Tax, again",2024-03-25\n',
        "\ufeffsep=;\r\nTitle;File;Date;\r\n;;;\r\nTax, again;talk;25.03.2024;\r\n",
        "My talks\n\nRecording\t Title \tDATE\ntalk\tTax, again\t3/25/2024",
    ],
)
def test_a_table_is_read_as_spreadsheets_save_it(tmp_path, text):
    (tmp_path / "talks.csv").write_text(text)
    assert read_fields(tmp_path / "talks.csv") == TALK


def test_a_column_of_dates_shows_whether_days_come_first(tmp_path):
    (tmp_path / "talks.csv").write_text("recording,date\na,03/04/2024\nb,25/04/2024\n")
    assert read_fields(tmp_path / "talks.csv")["a"] == {"date": "2024-04-03"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("talk,Tax,2024\n", "no header"),
        ("recording,title\ntalk,Tax, again\n", "line 2: the row has more cells"),
        ('recording,title\ntalk,"Tax\nother,Cuts\n', "not valid CSV"),
        ("recording,date\ntalk,03/04/2024\n", "line 2: the date '03/04/2024' may be"),
        ("recording,title\ntalk,A\ntalk,B\n", "line 3: 'talk' has an earlier row"),
        ("recording,title,Title\ntalk,A,B\n", "two columns"),
        ("recording,title\nother,A\n", "no row names a recording"),
    ],
)
def test_a_bad_table_changes_nothing_and_its_error_names_the_place(tmp_path, cli, text, cause):
    index = build(tmp_path / "index", {"talk": "tax"}, TALK)
    (tmp_path / "talks.csv").write_text(text)
    result = cli("fields", index.path, tmp_path / "talks.csv")
    assert result.status == 1
    assert cause in result.err
    assert index.snapshot.fields == TALK


def test_rows_may_name_files_and_those_of_no_recording_are_named(tmp_path, caplog):
    index = build(tmp_path / "index", {"a/talk": "tax", "b/talk": "tax", "memo": "tax"})
    table = pd.DataFrame({"file": ["C:\\talks\\a\\talk.mp4", "old/memo.en.vtt", "lost.wav"], "part": [1, None, 3]})
    assert index.set_fields(table.assign(host="Ana")) == 2
    assert index.snapshot.fields == {"a/talk": {"part": "1", "host": "Ana"}, "memo": {"host": "Ana"}}
    assert "'lost.wav'" in caplog.text


def test_a_users_field_wins_over_yt_dlps_until_it_is_cleared(tmp_path):
    captions = write_captions(tmp_path / "talk.en.vtt", "tax")
    (tmp_path / "talk.info.json").write_text(json.dumps({"title": "Tax, again", "upload_date": "20240325", "x": 1}))
    index = Index.build(tmp_path / "index", read_lattices(captions))
    (name,) = index.report.recordings
    assert index.snapshot.fields[name] == TALK["talk"]
    index.set_fields({name: {"title": "Mine"}})
    Index.build(index.path, read_lattices(captions), replace=True)
    assert index.recordings()[0].title == "Mine"
    index.set_fields({name: {"title": None}})
    assert index.recordings()[0].title == "Tax, again"


def test_a_broken_description_is_named_and_its_recording_is_indexed(tmp_path, caplog):
    (tmp_path / "talk.info.json").write_text('{"title": "Ta')
    index = Index.build(tmp_path / "index", read_lattices(write_captions(tmp_path / "talk.vtt", "tax")))
    assert index.recordings()[0].fields == {}
    assert "talk.info.json" in caplog.text


def test_the_tags_of_media_give_fields(tmp_path):
    import soundfile

    with soundfile.SoundFile(tmp_path / "talk.flac", "w", 16000, 1) as file:
        file.title, file.date = "Tax, again", "2024-03-25"
        file.write([0.0] * 1600)
    write_captions(tmp_path / "talk.vtt", "tax")
    index = Index.build(tmp_path / "index", read_lattices(tmp_path / "talk.vtt", tmp_path / "talk.flac"))
    assert index.snapshot.fields == TALK


def test_fields_survive_a_merge_and_go_with_their_recording(tmp_path):
    ours = build(tmp_path / "ours", {"memo": "tax"}, {"memo": {"title": "Memo"}})
    Index.merge(ours.path, [build(tmp_path / "theirs", {"talk": "tax"}, TALK).path])
    assert [recording.title for recording in ours.recordings()] == ["Memo", "Tax, again"]
    ours.remove("memo")
    assert ours.snapshot.fields == TALK
