"""Scripts with no spaces are found wherever the recogniser or the user cut their words."""

import json

import pytest

import kwsfst

SENTENCES = [
    (["我们", "去北", "京", "大学。"], "北京大学", "京北"),
    (["東京", "タ", "ワーに", "行きました"], "タワー", "ワタ"),
    (["สว", "ัส", "ดีค", "รับ"], "สวัสดี", "ครบ"),
    (["买", "iPhone", "手", "机"], "iPhone手机", "机手"),
]


def segments_alone(tokens):
    return json.dumps({"segments": [{"start": t, "end": t + 2, "text": "".join(tokens)} for t in (0, 10)]})


def timed_tokens(tokens):
    def words(at):
        return [{"word": token, "start": at + i / 2, "end": at + i / 2 + 0.5} for i, token in enumerate(tokens)]

    segments = [{"start": t, "end": t + 2, "text": "".join(tokens), "words": words(t)} for t in (0, 10)]
    return json.dumps({"segments": segments})


def subtitles(tokens):
    return "".join(f"{n + 1}\n00:00:{n}0,000 --> 00:00:{n}2,000\n{''.join(tokens)}\n\n" for n in range(2))


@pytest.mark.parametrize("write", [segments_alone, timed_tokens, subtitles])
@pytest.mark.parametrize("tokens, said, unsaid", SENTENCES)
def test_a_term_is_found_exactly_inside_a_sentence(tmp_path, write, tokens, said, unsaid):
    (tmp_path / "talk").write_text(write(tokens), "utf-8")
    index = kwsfst.Index.build(tmp_path / "idx", kwsfst.read_lattices(tmp_path / "talk"), tiers="word")
    hits = index.search([said, unsaid], exact=True)
    assert sorted((hit.term, hit.start // 10, round(hit.posterior, 3)) for hit in hits) == [(said, 0, 1), (said, 1, 1)]


def test_a_word_keeps_its_confidence_when_it_is_cut_into_letters(tmp_path):
    words = [{"word": "北京", "start": 0, "end": 1, "probability": 0.64}]
    (tmp_path / "talk.json").write_text(json.dumps({"segments": [{"start": 0, "end": 1, "words": words}]}))
    index = kwsfst.Index.build(tmp_path / "idx", kwsfst.read_lattices(tmp_path / "talk.json"), tiers="word")
    assert list(index.search("北京").posterior) == pytest.approx([0.64], abs=1e-3)


def test_an_unknown_compound_matches_each_cut_into_known_words(tmp_path):
    cuts = {"a": ["北京", "大学"], "b": ["北", "京大", "学"], "c": ["北京", "的", "大学"]}
    lattices = [
        kwsfst.Lattice.from_words(name, [(word, i, i + 1) for i, word in enumerate(words)])
        for name, words in cuts.items()
    ]
    hits = kwsfst.Index.build(tmp_path / "idx", lattices, tiers="word").search("北京大学")
    assert sorted(hit.utterance for hit in hits) == ["a", "b"]
