import io
import re

import pytest

from kwsfst import Hits, InputError, Term
from kwsfst.formats.audacity import write_labels
from kwsfst.formats.label_files import label_files, write_label_files
from kwsfst.formats.textgrid import write_textgrid
from kwsfst.values.utterance import Utterance


def hits_at(spans, term="card", recordings=("a",)):
    places = [Utterance(name, name, duration=5.0) for name in recordings]
    rows = [(0, row, start, end, 0.5) for row in range(len(places)) for start, end in spans]
    return Hits.from_columns([Term(term)], places, *zip(*rows, strict=True))


def praat_values(text):
    """Praat reads only the quoted texts and the free-standing numbers."""
    found = re.findall(r'"((?:[^"]|"")*)"|(?<=\s)([\d.]+)(?=\s)', text)
    return [float(number) if number else quoted.replace('""', '"') for quoted, number in found]


def test_a_textgrids_tiers_cover_the_recording_and_overlaps_get_another():
    write_textgrid(hits_at([(2, 3), (1, 2), (1.5, 2.5)], 'a "b"'), stream := io.StringIO(), 5)
    label = 'a "b" (0.50)'
    assert praat_values(stream.getvalue()) == [
        *("ooTextFile", "TextGrid", 0, 5, 2),
        *("IntervalTier", 'a "b"', 0, 5, 4, 0, 1, "", 1, 2, label, 2, 3, label, 3, 5, ""),
        *("IntervalTier", 'a "b" 2', 0, 5, 3, 0, 1.5, "", 1.5, 2.5, label, 2.5, 5, ""),
    ]


def test_a_term_cannot_add_a_label():
    write_labels(hits_at([(1, 2)], "a\n3\t4\tb"), stream := io.StringIO())
    assert stream.getvalue() == "1.000000\t2.000000\ta 3 4 b (0.50)\n"


def test_each_recording_gets_its_own_file_inside_the_folder(tmp_path):
    hits = hits_at([(1, 2)], recordings=["../a", "a", "A", "..", "nul", "é" * 300])
    write_label_files(hits, tmp_path / "labels", "audacity")
    names = [name for name, _ in label_files(hits, "audacity")]
    assert len({name.casefold() for name in names}) == 6
    assert "nul.txt" not in names
    assert sorted(tmp_path.rglob("*.txt")) == sorted(tmp_path / "labels" / name for name in names)
    with pytest.raises(InputError, match="6 recordings"):
        write_label_files(hits, tmp_path / "one.TextGrid", "textgrid")
