import gzip

import numpy as np
import pytest

from kwsfst.errors import InputError
from kwsfst.formats.matrices import read_matrices

rng = np.random.default_rng(0)
MATRICES = {"a": rng.normal(size=(3000, 30)).astype(np.float32), "b": rng.normal(size=(9, 30))}


@pytest.mark.parametrize("options", [{}, {"text": True}, *({"compression_method": method} for method in (2, 3, 5))])
def test_kaldi_tables_read_as_kaldiio_reads_them(tmp_path, options):
    kaldiio = pytest.importorskip("kaldiio")
    ark = tmp_path / "feats.ark"
    kaldiio.save_ark(str(ark), MATRICES, str(tmp_path / "feats.scp"), **options)
    (tmp_path / "feats.ark.gz").write_bytes(gzip.compress(ark.read_bytes(), 1))
    expected = dict(kaldiio.load_ark(str(ark)))
    for spec in (ark, f"ark:{ark}.gz", f"scp:{tmp_path}/feats.scp", tmp_path):
        found = read_matrices(spec)
        assert list(found) == ["a", "b"]
        for key in found:
            np.testing.assert_allclose(found[key], expected[key], atol=1e-4)


def test_a_script_may_name_rows_and_columns(tmp_path):
    (tmp_path / "t.ark").write_text("a  [\n 1 2 3\n 4 5 6\n 7 8 9 ]\nempty [ ]\n")
    (tmp_path / "t.scp").write_text("x t.ark:2[1:2]\ny t.ark:2[:,0:1]\n")
    found = read_matrices(tmp_path / "t.scp")
    assert found["x"].tolist() == [[4, 5, 6], [7, 8, 9]]
    assert found["y"].tolist() == [[1, 2], [4, 5], [7, 8]]
    assert len(read_matrices(tmp_path / "t.ark")["empty"]) == 0


def test_numpy_files_are_read_and_never_unpickled(tmp_path):
    np.savez_compressed(tmp_path / "all.npz", **MATRICES, objects=np.array([[None]]))
    np.save(tmp_path / "b.npy", MATRICES["b"])
    for spec in (tmp_path / "all.npz", tmp_path):
        np.testing.assert_allclose(read_matrices(spec)["b"], MATRICES["b"], atol=1e-6)
    with pytest.raises(InputError, match="utterance objects"):
        read_matrices(tmp_path / "all.npz")["objects"]


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"a [\n 1 2\n 3 ]\n", "as many in each"),
        (b"a [\n 1 2\n", "cut short"),
        (b"a [ 1 nan ]\n", "NaN"),
        (b"a [ 1 ]\na [ 2 ]\n", "two matrices"),
        (b"a \0BFM \4\2\0\0\0\4\2\0\0\0\0\0\0\0", "cut short"),
        (b"a \0BFM \4\xff\xff\xff\x7f\4\xff\xff\xff\x7f", "damaged"),
        (b"a \0BFV \4\0\0\0\0", "not a matrix"),
        (b"", "no matrices"),
    ],
)
def test_a_bad_archive_is_named_with_its_fault(tmp_path, content, cause):
    (tmp_path / "bad.ark").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.ark.*{cause}"):
        read_matrices(tmp_path / "bad.ark")["a"]
