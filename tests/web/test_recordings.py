"""The API's lists of recordings, questions, counts and transcripts."""

import pytest

from kwsfst.web import schemas
from tests.web.conftest import MARKUP
from tests.web.test_api import CARD, MARK, places, search


def names(client, **parameters):
    response = client.get("/api/recordings", params=parameters)
    assert response.status_code == 200, response.text
    return [each["name"] for each in response.json()["recordings"] if each.get("probability", 1) >= 0.5]


def test_recordings_are_listed_sorted_filtered_and_paged(talks_client):
    assert names(talks_client) == ["budget", "long", "older"]
    assert names(talks_client, sort="date") == ["older", "budget", "long"]
    assert names(talks_client, sort="-date", offset=1, limit=1) == ["older"]
    assert names(talks_client, where=["date>=2023-02"]) == ["budget"]
    assert talks_client.get("/api/info").json()["fields"]["date"] == ["2023-01-05", "2024-03-12"]


def test_hits_are_filtered_and_sorted_by_their_recordings_fields(talks_client):
    answer = search(talks_client, q="audit", exact=True, sort="-date", where="date<2025", context=True)
    assert [hit["context"]["title"] for hit in answer["hits"]] == [MARKUP, "An older talk"]
    assert [hit["context"]["speaker"] for hit in answer["hits"]] == ["Ana", "Cy"]


def test_a_question_asks_for_terms_together_apart_or_near_each_other(talks_client):
    assert names(talks_client, q=["audit", "budget"], sort="recording") == ["budget", "older"]
    assert names(talks_client, q="audit", without="budget") == ["long"]
    assert names(talks_client, q=["audit", "budget"], within=9.5) == ["budget"]


def test_a_recordings_probability_and_count_come_from_all_its_hits_and_marks(client):
    def first(**more):
        answer = client.get("/api/recordings", params={"q": "card", "exact": True, "recording": "ann"} | more).json()
        return schemas.Recordings(**answer).recordings[0]

    assert first().probability == pytest.approx(1 - 0.1 * 0.7, abs=1e-3)
    assert first().counts == pytest.approx({"card": 0.9 + 0.3}, abs=1e-3)
    client.post("/api/marks", json=MARK)
    assert first(feedback=True).probability == pytest.approx(0.3, abs=0.02)


def test_a_term_is_counted_by_month(talks_client):
    answer = schemas.Counts(**talks_client.get("/api/counts?q=morning&exact=true&by=month").json())
    assert {count.group: round(count.expected) for count in answer.counts} == {"2023-01": 0, "2024-03": 1, "": 0}


def test_likely_hits_come_before_guesses_in_any_order(client):
    assert [name for name, _ in places(search(client, **CARD, sort="-recording"))] == ["bobby", "ann", "ann", "mute"]


def test_a_recording_has_its_words_as_written_by_speaker(talks_client):
    whole = schemas.WholeRecording(**talks_client.get("/api/recording?recording=budget").json())
    assert [turn.speaker for turn in whole.turns] == ["Ana", "Bo", "Ana"]
    assert [word[0] for word in whole.turns[0].words] == ["Good", "morning,", "everyone."]
    assert whole.turns[1].words[0][1] == 4


def test_a_transcript_is_the_file_of_the_command_line(talks_client, talks, cli):
    written = cli("transcript", talks.path, "budget", "--format", "srt").out
    assert "budget is late" in written
    assert talks_client.get("/api/transcript?recording=budget&format=srt").text == written


@pytest.mark.parametrize(
    ("url", "status", "said"),
    [
        ("/api/recording?recording=zed", 404, "no such recording"),
        ("/api/transcript?recording=zed", 404, "no such recording"),
        ("/api/recordings?where=host%3DAna", 422, "no recording has the field 'host'"),
        ("/api/recordings?where=date", 422, "not a condition"),
        ("/api/recordings?q=a&within=5", 422, "exactly two terms"),
        ("/api/recordings?q=a&without=+", 422, "empty"),
        ("/api/recordings?" + "q=a&" * 9, 422, "limit is 8"),
        ("/api/search?q=audit&exact=true&sort=host", 422, "no recording has the field 'host'"),
        ("/api/counts?q=audit&exact=true&by=host", 422, "no recording has the field 'host'"),
        ("/api/clip?recording=budget&start=99", 404, "ends before"),
        ("/api/clip?recording=budget&end=9999", 422, "limit is 3,600"),
        ("/api/clip?recording=long", 404, "without audio"),
        ("/api/download?q=figures&exact=true&format=clips", 422, "limit is 500"),
        ("/api/download?q=zebra&exact=true&format=joined", 422, "no hit is likely"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_request_is_refused_with_its_cause(talks_client, url, status, said):
    response = talks_client.get(url)
    assert response.status_code == status
    assert said in response.json()["detail"]
