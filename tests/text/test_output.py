import os
import resource
import subprocess
import sys

import pytest

from kwsfst import Index, Lattice
from kwsfst.cli.main import run
from kwsfst.runtime.output import replace_with, replacing, replacing_text
from kwsfst.text.terminal import printable

ESCAPE = "\x1b]0;owned\x07"


@pytest.fixture
def old(tmp_path):
    (tmp_path / "out").mkdir()
    (path := tmp_path / "out" / "hits.csv").write_text("old")
    return path


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    said = Lattice.from_words(f"call{ESCAPE}", [("refund", i, i + 1) for i in range(300)])
    return str(Index.build(tmp_path_factory.mktemp("output") / "calls.idx", [said]).path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(old):
    with pytest.raises(KeyboardInterrupt), replacing_text(old) as file:
        file.write("new" * 10_000)
        raise KeyboardInterrupt
    assert old.read_text() == "old"
    assert os.listdir(old.parent) == [old.name]


def test_a_link_is_followed_and_permissions_are_kept(old):
    old.chmod(0o600)
    (link := old.with_name("link")).symlink_to(old)
    replace_with(link, b"new")
    assert link.is_symlink()
    assert old.read_text() == "new"
    assert old.stat().st_mode & 0o777 == 0o600


def test_an_error_names_the_users_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere/hits.csv'"), replacing(tmp_path / "nowhere" / "hits.csv"):
        pass


def test_a_search_with_no_usable_term_keeps_the_old_file(index, old):
    assert run(["search", index, "--pattern", "(refund", "-o", str(old)]) == 1
    assert old.read_text() == "old"


def test_a_short_write_to_unbuffered_output_is_an_error(old):
    script = "import sys, kwsfst.cli.main as cli; cli.run = lambda _: sys.stdout.write('x' * 5000) * 0; cli.main()"
    with open(old, "wb") as file:
        done = subprocess.run(
            [sys.executable, "-uBc", script],
            stdout=file,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
        )
    assert done.returncode == 1
    assert done.stderr == b"error: standard output: File too large.\n"


def test_escape_codes_are_written_out():
    assert printable("a\x1b[2J\x9b\u202e caf\udce9 é") == r"a\x1b[2J\x9b\u202e caf\xe9 é"


def test_a_terminal_gets_styles_and_no_other_code():
    script = f"import kwsfst.cli.display as d; d.prepare_output(); print({ESCAPE!r} + '\\x1b[1m', end='')"
    screen, terminal = os.openpty()
    subprocess.run([sys.executable, "-c", script], stdout=terminal, check=True)
    os.close(terminal)
    with open(screen, "rb", buffering=0) as shown:
        assert shown.read(100) == b"\\x1b]0;owned\\x07\x1b[1m"


def test_no_command_prints_an_escape_code(index, tmp_path, capsys):
    (names := tmp_path / "names.txt").write_text(f"refund\nzebra{ESCAPE}\n")
    run(["identify", index, str(names)])
    run(["search", index, "--exact", "--kwlist", str(names)])
    run(["verify", index + ESCAPE])
    printed = "".join(capsys.readouterr())
    assert "owned" in printed
    assert "\x1b" not in printed
