"""Other people's files: what each gives, or why it is refused."""

import gzip
import json
import re
from collections import Counter

import pytest

from kwsfst.errors import InputError
from kwsfst.ingest.finder import read_lattices
from tests.formats.reading import posteriors, read_one, said, timed

KALDI_SLF = "slf/from-kaldi/AMI_ES2011a_H00_FEE041_0003427_0003714"


def fields(path):
    data = path.read_bytes()
    text = (gzip.decompress(data) if path.suffix == ".gz" else data).decode()
    rows = [dict(re.findall(r"(\w+)=(\S+)", line)) for line in text.splitlines()]
    return {row["I"]: row for row in rows if "I" in row}, [row for row in rows if "J" in row]


def test_htks_best_paths_end_each_word_at_its_node(samples):
    paths = sorted((samples / "slf/htk-ami").glob("*.gz"))
    for path in paths:
        nodes, links = fields(path)
        best = {"0": (0.0, [])}
        for link in sorted(links, key=lambda link: int(link["S"])):
            (score, words), start, end = best[link["S"]], nodes[link["S"]], nodes[link["E"]]
            score += float(link["a"]) + 14 * (float(link["l"]) + float(link["r"]))
            word = end["W"].replace("\\", ""), float(start["t"]), float(end["t"])
            best[link["E"]] = max(best.get(link["E"], (-1e30,)), (score, [*words, word]))
        lattice = read_one(path)
        assert lattice.utterance == path.name.removesuffix(".lat.gz")
        assert timed(lattice) == [word for word in best[str(len(nodes) - 1)][1] if word[0][0] not in "<!"]
    assert len(paths) == 8


def test_pocketsphinxs_posteriors_are_kept_and_its_nodes_start_words(samples):
    nodes, links = fields(samples / "slf/sphinx/050c0103.slf")
    stated = Counter()
    for link in links:
        stated[nodes[link["S"]]["W"]] += float(link["p"])
    lattice = read_one(samples / "slf/sphinx/050c0103.slf")
    assert posteriors(lattice) == pytest.approx({w: p for w, p in stated.items() if w[0] != "!"}, abs=0.01)
    assert timed(lattice)[0][:2] == ("CONSTRUCTION", 0.69)


@pytest.mark.parametrize(
    ("name", "utterance", "text", "word"),
    [
        ("slf/sphinx/pittsburgh.littleendian.slf", "pittsburgh.littleendian", "P I T T S B U R G", ("P", 0.68, 0.92)),
        ("slf/sphinx4/correct.slf", "correct", "the green one right in the middle", ("middle", 1.27, 1.53)),
        ("slf/theanolm/lattice.slf", "utterance 123", "it didn't elaborate", ("elaborate", 1.33, 2.09)),
        (f"{KALDI_SLF}.lat.gz", KALDI_SLF.split("/")[-1], "HERE WE GO", ("HERE", 0, 0.21)),
        ("ctc/libri_logits.json", "libri_logits", "i have a good deal of will you remember", ("good", 0.9, 1.02)),
    ],
)
def test_a_sample_says_what_was_said(samples, name, utterance, text, word):
    lattice = read_one(samples / name)
    assert lattice.utterance == utterance
    assert said(lattice).startswith(text)
    assert word in timed(lattice)


def test_every_word_of_every_ctm_is_there_with_its_confidence(samples):
    paths = sorted((samples / "ctm").glob("*.ctm"))
    for path in paths:
        text = path.read_bytes().decode("gb2312" if path.name == "mand_hyp.ctm" else "utf-8")
        least, most, inside = Counter(), Counter(), False
        for row in (line.split() for line in text.splitlines() if line.strip() and not line.startswith(";;")):
            if row[4].startswith("<ALT"):
                inside = row[4] != "<ALT_END>"
            elif row[4] != "@" and "IGNORE_TIME" not in row[4]:
                word = re.sub(r"^\((.+)\)$", r"\1", row[4].replace("\\;", "\0").split(";")[0].replace("\0", ";"))
                confidence = float(row[5]) if row[5:] and float(row[5]) >= 0 else 1
                least[row[0], row[1], word] += confidence * (not inside)
                most[row[0], row[1], word] += confidence
        found = {(x.recording, x.channel, w): p for x in read_lattices(path) for w, p in posteriors(x).items()}
        assert found.keys() == most.keys(), path
        assert all(least[key] - 0.005 <= found[key] <= most[key] + 0.005 for key in most), path
    assert len(paths) == 9


def test_the_whisper_sample_has_each_word_once(samples):
    listed = [word for part in json.loads((samples / "whisper/sample.json").read_text()) for word in part["words"]]
    words = timed(read_one(samples / "whisper/sample.json"))
    assert re.sub(r"\W", "", "".join(w for w, _, _ in words)) == re.sub(r"\W", "", "".join(w["text"] for w in listed))
    assert ("Nietzsche", 3.76, 4.56) in words
    assert all(start < end for _, start, end in words)


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("slf/sphinx/pittsburgh.lat.gz", "Sphinx's own lattice format"),
        (f"{KALDI_SLF}.nbest", "N-best list. It has no times"),
        ("ctm/*.stm", "STM reference"),
        ("arpa/*.lm*", "ARPA language model"),
        ("nist/*.rttm", "RTTM reference"),
        ("nist/*.x??", "XML"),
        ("nist/*.txt", "unknown format"),
        ("*/LICENSE*", "unknown format"),
        ("slf/theanolm/words.txt", "unknown format"),
    ],
)
def test_what_is_not_recogniser_output_is_refused(samples, pattern, cause):
    paths = list(samples.glob(pattern))
    assert paths
    for path in paths:
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            read_one(path)


def test_the_corpus_lattices_equal_their_slf_originals(corpus):
    archive = read_lattices(corpus / "dev/lat.1.gz", words=corpus / "lang/words.txt", acoustic_scale=0.05)
    converted = next(iter(archive))
    original = posteriors(read_one(corpus / f"dev/slf/{converted.utterance}.slf.gz"))
    # The archive lacks links of posterior below 0.0003.
    assert all(abs(p - original[word]) < 0.06 for word, p in posteriors(converted).items())
