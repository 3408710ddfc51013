"""The page, driven in headless Chromium."""

import re
import zipfile
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote

import pytest

from kwsfst import Index
from kwsfst.confidence.marks import Marks
from kwsfst.web.server import create_app
from tests.web.conftest import MARKUP, ODD_RECORDING, running, sausage

expect = pytest.importorskip("playwright.sync_api", reason="needs the package playwright").expect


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

        def visit(address="/", width=1100, **options):
            # Compiled first, so that the page waits for no kernel.
            index.search(["card", "credit card"], exact=True)
            tab.set_viewport_size({"width": width, "height": 700})
            tab.goto(stack.enter_context(running(create_app(index, **options))) + address)
            return tab

        tab.faults.clear()
        yield visit
        tab.goto("about:blank")
    assert not tab.faults


def recordings(page):
    return page.locator(".hit .recording")


def downloaded(page, name):
    page.get_by_text("Download", exact=True).click()
    with page.expect_download() as download:
        page.get_by_role("button", name=name).click()
    return Path(download.value.path())


def test_a_search_is_shown_filtered_and_kept_in_the_address(visit):
    page = visit()
    expect(page.get_by_role("heading", level=1)).to_contain_text("seconds of speech")
    page.get_by_label("Exact").check()
    page.get_by_label("Word or phrase").fill("card")
    page.keyboard.press("Enter")
    expect(recordings(page)).to_have_text(["ann", "bobby", "ann", "mute"])
    expect(page.locator(".words").first).to_have_text("my credit card is lost")
    expect(page.locator(".facts").nth(2)).to_contain_text("0:10.5speaker abest guess “guard”")
    expect(page.locator(".slots li")).to_have_text(["card90%", "cart10%"])
    expect(page.locator(".timeline button")).to_have_count(2)

    page.get_by_label("Threshold").first.fill("1")
    expect(page.locator("#summary")).to_have_text("0 accepted of 4 hits")
    page.get_by_role("button", name="Filters").click()
    page.get_by_label("From").fill("0:10")
    page.keyboard.press("Enter")
    expect(recordings(page)).to_have_text(["ann"])
    page.reload()
    expect(page.locator("#summary")).to_have_text("0 accepted of 1 hit")
    page.go_back()
    expect(recordings(page)).to_have_count(4)


def test_a_fuzzy_hit_shows_what_was_heard(visit, index):
    index.search("credut")
    page = visit("/?q=credut")
    expect(page.locator(".hit").first).to_contain_text("sounds alike")
    expect(page.locator("#detail h2")).to_have_text("credut heard as credit")


def test_a_hit_plays_with_context_over_its_waveform(visit):
    page = visit("/?q=card&exact=true")
    page.get_by_role("button", name="Play or stop").nth(2).click()
    expect(page.get_by_role("img", name="Waveform")).to_be_visible()
    expect(page.locator("#sound")).to_have_js_property("ended", True)
    played = page.locator("#sound").evaluate("sound => [sound.played.start(0), sound.played.end(0)]")
    assert played == pytest.approx([0, 1.5 + 0.5 + 1.5], abs=0.01)
    page.keyboard.press("j")
    expect(page.locator("#detail")).to_contain_text("indexed without audio")


def test_keys_mark_hits_and_the_marks_and_hits_export(visit, index):
    page = visit("/?q=card&exact=true")
    expect(recordings(page)).to_have_count(4)
    page.keyboard.press("n")
    page.keyboard.press("y")
    expect(page.locator("#summary")).to_contain_text("ranked with 2 marks")
    expect(recordings(page)).to_have_text(["bobby", "ann", "mute", "ann"])
    assert [(mark.recording, mark.right) for mark in Marks(index.path)] == [("ann", False), ("bobby", True)]
    assert downloaded(page, "Training references").read_text() == "LEXEME bobby 1 0.500 0.500 card lex <NA> <NA>\n"
    assert downloaded(page, "CSV").read_text().splitlines()[1].startswith("card,card,bobby,1,bobby,0.5,1.0,")
    assert zipfile.ZipFile(downloaded(page, "Audacity")).read("bobby.txt") == b"0.500000\t1.000000\tcard (1.00)\n"
    assert len(zipfile.ZipFile(downloaded(page, "TextGrid")).namelist()) == 3
    page.keyboard.press("u")
    expect(page.locator("#summary")).to_contain_text("ranked with 1 mark")
    page.get_by_role("button", name="Mark wrong", pressed=True).first.click()
    expect(page.locator("#summary")).not_to_contain_text("mark")
    assert not len(Marks(index.path))


def test_markup_in_terms_transcripts_and_names_stays_text(visit):
    page = visit(f"/?exact=true&q={quote(MARKUP)}")
    expect(page.locator(".words")).to_have_text(f"<script>alert(2)</script> {MARKUP} =1+1")
    expect(recordings(page)).to_have_text(ODD_RECORDING)
    expect(page.locator(".slots li")).to_contain_text(MARKUP)
    assert page.locator("main :is(img, script, b, i)").count() == 0
    page.get_by_label("Word or phrase").fill(term := '"><svg onload=alert(3)><b>x</b>')
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text(f"No hits for “{term}”")
    assert page.locator("#notice :is(svg, b)").count() == 0


def test_keys_cross_pages_on_a_narrow_screen(visit):
    page = visit("/?q=again&exact=true&page=9", width=320)
    expect(page.locator("#range")).to_have_text("41–45 of 45")
    page.keyboard.press("ArrowUp")
    expect(page.locator("#range")).to_have_text("21–40 of 45")
    expect(page.locator("#hits > li").last.locator("#detail")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_an_empty_search_says_why_and_fills_when_recordings_are_added(visit, index):
    page = visit("/?q=cards&exact=true")
    expect(page.locator("#notice")).to_contain_text(re.compile("not in the index's vocabulary.*Did you meancard"))
    Index.build(index.path, [sausage("late", ["cards"])], jobs=1)
    expect(recordings(page)).to_have_text(["late"])


def test_the_page_asks_for_the_token_and_describes_the_api(visit):
    page = visit("/?q=card&exact=true", token="sesame")
    page.get_by_label("Token").fill("sesame")
    page.keyboard.press("Enter")
    expect(page.get_by_role("img", name="Waveform")).to_be_visible()
    page.get_by_role("link", name="API").click()
    expect(page.get_by_role("heading", name="/api/search")).to_be_visible()
