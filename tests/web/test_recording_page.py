"""A recording's page, driven in headless Chromium."""

import re
import shutil
import subprocess
import sys

import pytest

from kwsfst import Index, read_lattices
from kwsfst.audio.media import probe, read_audio
from tests.conftest import ROOT
from tests.web.conftest import MARKUP, captions, saved_by, write_video
from tests.web.test_media import greys

expect = pytest.importorskip("playwright.sync_api", reason="needs the package playwright").expect

GREY = """video => {
    const canvas = new OffscreenCanvas(1, 1).getContext("2d");
    canvas.drawImage(video, 0, 0, 1, 1);
    return video.readyState > 1 && !video.seeking ? canvas.getImageData(0, 0, 1, 1).data[0] : -99;
}"""


def wait_for_second(page, second):
    """Until the picture on show is that second's."""
    for _ in range(600):
        if abs(page.locator("video:visible").evaluate(GREY) - 5 * second) <= 2:
            return
        page.wait_for_timeout(50)
    pytest.fail(f"the picture never showed second {second}")


def word(page, text):
    return page.locator("#transcript").get_by_text(text, exact=True)


def test_a_link_opens_at_a_time_and_a_click_plays_from_a_word(visit, talks):
    page = visit("/recording?id=budget&t=0:12&q=audit&exact=true#token=sesame", index=talks, token="sesame")
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page.locator("#transcript h2")).to_have_text(["Ana", "Bo", "Ana"])
    expect(page.locator(".found")).to_have_text(["audit."])
    expect(page.locator(".now")).to_have_text("So")
    wait_for_second(page, 12)
    word(page, "The").click()
    expect(page.locator(".now")).to_have_text(re.compile("budget|is|late"))
    assert page.locator("#media").evaluate("media => media.played.start(0)") == pytest.approx(4, abs=0.05)


@pytest.mark.slow
def test_a_video_that_the_browser_cannot_play_still_has_sound_and_picture(visit, talks):
    page = visit("/recording?id=older&t=13.5", index=talks)
    wait_for_second(page, 13)
    page.get_by_label("Place in the recording").fill("9")
    wait_for_second(page, 9)
    page.keyboard.press("Space")
    expect(page.locator(".now")).to_have_text(re.compile("And|no|budget|either"))
    assert page.locator("#picture").evaluate(GREY) >= 5 * 12


@pytest.mark.slow
def test_words_are_selected_and_saved_as_a_clip_by_keyboard(visit, talks):
    page = visit("/recording?id=budget", index=talks)
    expect(page.locator(".now")).to_have_text("Good")
    for key in ("ArrowDown", *["Shift+ArrowRight"] * 3, "Shift+ArrowLeft"):
        page.keyboard.press(key)
    assert page.evaluate("`${getSelection()}`") == "The budget"
    clip = greys(saved_by(page, lambda: page.keyboard.press("c")).read_bytes())
    assert (clip[0], clip[-1]) == pytest.approx((5 * 3, 5 * 5), abs=3)


@pytest.mark.slow
@pytest.mark.parametrize("width", [320, 1280])
def test_in_three_hours_the_hit_is_in_view_and_nothing_scrolls_sideways(visit, talks, width):
    page = visit("/?q=audit&exact=true&recording=long", width, talks)
    expect(page.locator(".hit")).to_have_count(1)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.keyboard.press("r")
    expect(page.locator(".found")).to_be_in_viewport(ratio=1)
    expect(page.locator("#now")).to_have_text("2:30:01")
    # Playwright refuses to hover over what something else covers.
    page.locator(".found").hover(trial=True, timeout=5000)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.evaluate("scrollTo(0, 0)")
    expect(page.get_by_role("button", name="Back to the current word")).to_be_visible()
    page.keyboard.press("j")
    expect(page.locator(".found")).to_be_in_viewport(ratio=1)


@pytest.mark.slow
def test_from_an_empty_index_to_a_saved_clip_that_holds_the_word(tab, tmp_path):
    pytest.importorskip("pocketsphinx")
    folder, calls = tmp_path / "recordings", ROOT / "kwsfst/demo/audio"
    folder.mkdir()
    write_video(folder / "parcel.mp4", 32767 * read_audio(calls / "parcel.opus"))
    write_video(tmp_path / "bank.mp4", 32767 * read_audio(calls / "bank.opus"))
    command = [sys.executable, "-m", "kwsfst", "serve", tmp_path / "talks.idx", "--watch", folder, "--port", "0"]
    with subprocess.Popen([*command, "--recogniser", "pocketsphinx"], stderr=subprocess.PIPE, text=True) as server:
        try:
            url = next(found[0] for line in server.stderr if (found := re.search(r"http://127\.0\.0\.1:\d+/", line)))
            tab.faults.clear()
            tab.set_viewport_size({"width": 1100, "height": 700})
            tab.goto(url)
            expect(tab.get_by_role("progressbar", name="Indexing")).to_be_visible()
            expect(tab.locator("#list .title")).to_have_text(["parcel"], timeout=300_000)

            shutil.move(tmp_path / "bank.mp4", folder)
            (folder / "notes.vtt").write_text(captions((1, "Ana", "Nothing to see.")))
            (folder / "<b>torn.mp4").write_bytes((folder / "parcel.mp4").read_bytes()[:2000])
            expect(tab.locator("#list .title")).to_have_text(["bank", "notes", "parcel"], timeout=300_000)
            tab.get_by_text("1 file could not be read").click()
            expect(tab.locator("#failed-files bdi")).to_have_text("<b>torn.mp4")

            tab.get_by_label("Word or phrase").fill("credit card")
            tab.keyboard.press("Enter")
            tab.locator(".accepted").get_by_role("link", name="bank").first.click()
            tab.locator("#transcript .found").first.click()
            expect(tab.locator("#media")).to_have_js_property("paused", False)
            expect(tab.locator("#media")).to_have_js_property("videoWidth", 64)
            tab.keyboard.press("Space")
            clip = shutil.copy(saved_by(tab, tab.get_by_role("button", name="Save clip").click), tmp_path / "clip.mp4")
            tab.goto("about:blank")
        finally:
            server.terminate()
        assert server.wait(60) == 0
        assert "credit" not in server.stderr.read()
    assert not tab.faults
    assert probe(clip).video_codec == "h264"
    heard = Index.build(tmp_path / "clip.idx", read_lattices(clip, recogniser="pocketsphinx"), jobs=1)
    assert heard.search("credit card")[0].probability >= 0.5
