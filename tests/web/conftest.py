import json
import os
import shutil
import socket
import threading
import wave
from contextlib import ExitStack, contextmanager
from pathlib import Path

import av
import httpx
import numpy as np
import pytest

from kwsfst import Index, Lattice, Vocabulary, read_lattices
from kwsfst.lattice.lattice import Finals
from kwsfst.web.limits import Limits
from kwsfst.web.server import Server, configure, create_app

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


def write_video(path, samples, codecs=("libx264", "aac")):
    """16 kHz sound under a picture that tells the time: in second `s`, it is a grey of `5 * s`."""
    with av.open(str(path), "w") as file:
        picture, sound = file.add_stream(codecs[0], 5), file.add_stream(codecs[1], 16000, layout="mono")
        picture.width, picture.height = 64, 48
        for second in range(len(samples) // 16000):
            for number in range(5 * second, 5 * second + 5):
                frame = av.VideoFrame.from_ndarray(np.full((48, 64, 3), 5 * second, np.uint8))
                frame.pts = number
                file.mux(picture.encode(frame))
            heard = av.AudioFrame.from_ndarray(np.int16(samples[None, 16000 * second :][:, :16000]), layout="mono")
            heard.sample_rate, heard.pts = 16000, 16000 * second
            file.mux(sound.encode(heard))
        file.mux(picture.encode() + sound.encode())


def captions(*cues):
    """WebVTT, from each cue's start, speaker and text. A word takes half a second."""

    def stamp(seconds):
        return f"{seconds // 3600:02.0f}:{seconds % 3600 // 60:02.0f}:{seconds % 60:06.3f}"

    timed = (f"{stamp(at)} --> {stamp(at + len(text.split()) / 2)}\n<v {who}>{text}" for at, who, text in cues)
    return "\n\n".join(["WEBVTT", *timed]) + "\n"


@pytest.fixture(scope="session")
def talks(tmp_path_factory):
    """A video that browsers play, one that they do not, and three hours of captions with no media. Do not change it."""
    folder = tmp_path_factory.mktemp("talks")
    filler = "We went over the figures once more, and then we went over them again."
    said = {
        "budget": [
            (1, "Ana", "Good morning, everyone."),
            (4, "Bo", "The budget is late."),
            (12, "Ana", "So is the audit."),
        ],
        "older": [(2, "Cy", "No audit this year."), (13, "Cy", "And no budget either.")],
        "long": [(9 * n, "AB"[n // 3 % 2], "Here is the audit." if n == 1000 else filler) for n in range(1200)],
    }
    about = {"budget": (MARKUP, "20240312", "Town"), "older": ("An older talk", "20230105", "County")}
    for name, cues in said.items():
        (folder / f"{name}.vtt").write_text(captions(*cues))
    for name, (title, date, channel) in about.items():
        info = {"id": name, "title": title, "upload_date": date, "channel": channel}
        (folder / f"{name}.info.json").write_text(json.dumps(info))
    audio = {"budget": str(folder / "budget.mp4"), "older": str(folder / "older.avi")}
    write_video(audio["budget"], samples_of("budget"))
    write_video(audio["older"], samples_of("older"), ("mpeg4", "pcm_s16le"))
    return Index.build(folder / "talks.idx", read_lattices(sorted(folder.glob("*.vtt"))), audio=audio, jobs=1)


@pytest.fixture(scope="module")
def talks_client(talks):
    with client_of(talks) as client:
        yield client


@contextmanager
def running(app, trusted_proxies=()):
    """The URL of the app, served on a free port of loopback."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = Server(configure(app, trusted_proxies))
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


@pytest.fixture(scope="module")
def tab(browser):
    tab = browser.new_page(reduced_motion="reduce")
    tab.set_default_timeout(60_000)
    tab.faults = []
    tab.on("pageerror", lambda error: tab.faults.append(str(error)))
    tab.on("dialog", lambda dialog: (tab.faults.append(dialog.message), dialog.dismiss()))
    tab.on("console", lambda message: "Security Policy" in message.text and tab.faults.append(message.text))
    tab.on("request", lambda request: "//127.0.0.1:" in request.url or tab.faults.append(request.url))
    return tab


@pytest.fixture
def visit(tab, index):
    """Opens an address on a new server. A script error, an alert or a request elsewhere fails the test."""
    with ExitStack() as stack:

        def visit(address="/", width=1100, index=index, **options):
            # Compiled first, so that the page waits for no kernel.
            index.search(["card", "credit card"], exact=True)
            tab.set_viewport_size({"width": width, "height": 700})
            tab.goto(stack.enter_context(running(create_app(index, **options))) + address)
            return tab

        tab.faults.clear()
        yield visit
        tab.goto("about:blank")
    assert not tab.faults


def saved_by(page, act):
    """The file that an action downloads."""
    with page.expect_download() as download:
        act()
    return Path(download.value.path())
