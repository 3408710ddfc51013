"""Finding the examples of a page, and running them as its reader would."""

import glob
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tests.conftest import ROOT
from tests.manual.workspace import provide

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# An example that needs what no test machine has says so in a comment on the line before: <!-- needs Kaldi -->
UNAVAILABLE = {"Kaldi", "a cluster", "a GPU", "a network", "a container", "the data sets"}
_BLOCK = re.compile(r"(?:^<!-- needs ([^\n]*) -->\n+)?^```(\w+)\n(.*?)^```", re.M | re.S)
_SHELL = re.compile(r"(^|\s)(\||>|<|&&)\s|\$")


class Example(NamedTuple):
    needs: str
    language: str
    text: str


def examples(page, *languages):
    found = map(Example._make, _BLOCK.findall(Path(page).read_text()))
    return [example for example in found if example.language in languages]


def lines_of(example):
    return [line for line in example.text.replace("\\\n", " ").splitlines() if line.strip()]


def commands(page):
    return [line for example in examples(page, "sh") for line in lines_of(example)]


class Reader:
    """Runs a page's examples in order, in the current folder. It keeps what they printed, and the names they set."""

    def __init__(self, cli):
        self.cli, self.printed, self.names, self.server = cli, {}, {"__name__": "example"}, None

    def read(self, page):
        try:
            for example in examples(page, "sh", "python"):
                if example.needs:
                    assert example.needs in UNAVAILABLE
                else:
                    self.run(example)
        finally:
            self._stop_serving()
        return self

    def run(self, example):
        if example.language == "python":
            provide(example.text)
            exec(example.text, self.names)
        elif re.search(r"^(for |cat .*<<)", example.text, re.M):
            provide(example.text)
            self._shell(example.text)
        else:
            for line in lines_of(example):
                self._command(line)

    def _command(self, line):
        # CI itself installs the package and runs the tests.
        if "pip install" in line or "conda install" in line or "pytest" in line:
            return
        provide(line.partition(" #")[0])
        if not line.startswith("kwsfst ") or _SHELL.search(line.partition(" #")[0]):
            return self._shell(line)
        words = [name for word in shlex.split(line, comments=True)[1:] for name in sorted(glob.glob(word)) or [word]]
        if words[0] == "serve" or "--serve" in words:
            return self._serve(words)
        result = self.cli(*words)
        assert result.status == 0, f"{line}\n{result.err}"
        self.printed[line] = result.out

    def _shell(self, script):
        script = script.replace("127.0.0.1:8000", self.address) if self.server else script
        preamble = f'kwsfst() {{ "{sys.executable}" -m kwsfst "$@"; }}; python() {{ "{sys.executable}" "$@"; }}; '
        preamble += 'curl() { command curl --fail --silent --noproxy "*" "$@"; }\n'
        subprocess.run(["bash", "-eo", "pipefail", "-c", preamble + script], check=True)

    def _serve(self, words):
        """On a free port, until the page starts another server or ends."""
        self._stop_serving()
        command = [sys.executable, "-m", "kwsfst", *(word for word in words if word != "--open"), "--port", "0"]
        self.server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        said = []
        for line in self.server.stdout:
            said.append(line)
            if found := re.search(r"http://(127\.0\.0\.1:\d+)", line):
                self.address = found[1]
                return
        raise AssertionError(f"the server did not start: {''.join(said)}")

    def _stop_serving(self):
        if self.server:
            self.server.terminate()
            self.server.communicate()
            self.server = None
