import os
import shutil
import socket
import threading
import wave
from contextlib import contextmanager

import httpx
import numpy as np
import pytest
import uvicorn

from kwsfst import Index, Lattice, Vocabulary
from kwsfst.lattice.lattice import Finals
from kwsfst.web.limits import Limits
from kwsfst.web.server import configure, create_app

MARKUP = "<img/src=x/onerror=alert(1)>"
ODD_RECORDING = '../<b>"odd"</b>'


def sausage(name, slots, **fields):
    """A lattice with half a second for each slot, which is a word or a mapping from words to their posteriors."""
    slots = [{slot: 1.0} if isinstance(slot, str) else slot for slot in slots]
    arcs = [(at, word, posterior) for at, slot in enumerate(slots) for word, posterior in slot.items()]
    source, words, posterior = zip(*arcs, strict=True)
    vocabulary, label = Vocabulary.encode(words)
    source, time = np.array(source), np.arange(len(slots) + 1) / 2
    finals = Finals([len(slots)])
    return Lattice.from_arcs(
        name, vocabulary, source, source + 1, label, 0, -np.log(posterior), finals=finals, time=time, **fields
    )


def write_wav(path, samples):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, 16000, 0, "NONE", ""))
        file.writeframes(np.asarray(samples, np.int16).tobytes())


def samples_of(recording):
    return np.random.default_rng(len(recording)).integers(-9000, 9000, 16 * 16000, dtype=np.int16)


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """Three recordings with noise for their audio, and one without audio."""
    folder = tmp_path_factory.mktemp("web")
    lattices = [
        sausage("ann-1", ["my", "credit", {"card": 0.9, "cart": 0.1}, "is", "lost"], recording="ann", speaker="a"),
        sausage("ann-2", ["a", {"card": 0.3, "guard": 0.7}, "came"], recording="ann", offset=10.0, speaker="a"),
        sausage("bobby", ["the", {"card": 0.6, "cart": 0.3, "<eps>": 0.1}, "game"], speaker="b"),
        sausage("mute", ["one", {"card": 0.2, "hard": 0.8}, *["again"] * 45], speaker="m"),
        sausage("odd", ["<script>alert(2)</script>", MARKUP, "=1+1"], recording=ODD_RECORDING, speaker="<i>s</i>"),
    ]
    audio = {name: str(folder / f"{number}.wav") for number, name in enumerate(["ann", "bobby", ODD_RECORDING])}
    for name, path in audio.items():
        write_wav(path, samples_of(name))
    Index.build(folder / "calls.idx", lattices, audio=audio, jobs=1)
    return folder / "calls.idx"


@pytest.fixture
def index(built, tmp_path):
    return Index.open(shutil.copytree(built, tmp_path / "calls.idx"))


@contextmanager
def running(app, trusted_proxies=()):
    """The URL of the app, served on a free port of loopback."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = uvicorn.Server(configure(app, trusted_proxies))
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join(30)


@contextmanager
def client_of(index, trusted_proxies=(), **options):
    # On a cold machine, a first search waits for its kernels to be compiled.
    options.setdefault("limits", Limits(seconds=600))
    with running(create_app(index, **options), trusted_proxies) as url:
        with httpx.Client(base_url=url, timeout=300, trust_env=False, verify=False) as client:
            yield client


@pytest.fixture
def client(index):
    with client_of(index) as client:
        yield client


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs the package playwright")
    names = os.environ.get("CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome"
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("needs Chromium on PATH, or its path in CHROMIUM")
    flags = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=[f"--{flag}" for flag in flags.split()])
        playwright.expect.set_options(timeout=60_000)
        yield browser
        browser.close()
