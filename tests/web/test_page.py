"""The page, driven in headless Chromium."""

import re
import zipfile
from urllib.parse import quote

import pytest

from kwsfst import Index
from kwsfst.confidence.marks import Marks
from tests.web.conftest import MARKUP, ODD_RECORDING, sausage, saved_by

expect = pytest.importorskip("playwright.sync_api", reason="needs the package playwright").expect


def recordings(page):
    return page.locator(".hit .recording")


def downloaded(page, name):
    page.get_by_text("Download", exact=True).click()
    return saved_by(page, page.get_by_role("button", name=name).click)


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

    page.get_by_label("Likely from").first.fill("1")
    expect(page.locator("#summary")).to_have_text("0 likely of 4 hits")
    page.get_by_role("button", name="Filters").click()
    page.get_by_label("From", exact=True).fill("0:10")
    page.keyboard.press("Enter")
    expect(recordings(page)).to_have_text(["ann"])
    page.reload()
    expect(page.locator("#summary")).to_have_text("0 likely of 1 hit")
    page.go_back()
    expect(recordings(page)).to_have_count(4)


def test_with_no_likely_hit_the_term_was_probably_not_said(visit):
    page = visit("/?q=cart&exact=true")
    expect(page.get_by_role("heading", level=1)).to_have_text("“cart” was probably not said")
    expect(page.locator(".cut")).to_have_text("Nearest guesses")
    expect(page.locator(".rejected .score")).to_have_text(["30%", "10%"])
    page.keyboard.press("y")
    expect(page.locator(".accepted .score")).to_have_text(["100%"])
    expect(page.get_by_role("heading", level=1)).to_have_count(0)


@pytest.mark.slow
def test_recordings_are_listed_filtered_questioned_and_counted(visit, talks):
    talks.search("audit")
    page, titles = visit(index=talks), "#list .title"
    expect(page.locator(titles)).to_have_text([MARKUP, "An older talk", "long"])
    page.get_by_label("Word or phrase").fill("audit")
    page.keyboard.press("Enter")
    page.get_by_label("Order").select_option("Oldest first")
    expect(page.locator(".accepted .recording")).to_have_text(["An older talk", MARKUP, "long"])
    page.get_by_role("button", name="Recordings").click()
    page.get_by_label("Not said").fill("morning, either")
    page.keyboard.press("Enter")
    expect(page.locator("#list > :not(.rejected) .title")).to_have_text(["long"])
    page.get_by_role("button", name="Counts").click()
    expect(page.locator(".tally bdi")).to_have_text(["Jan 2023", "Mar 2024", "No date"])
    page.get_by_role("button", name="Mar 2024").click()
    expect(page.locator(".accepted .recording")).to_have_text([MARKUP])
    expect(page.get_by_label("Since")).to_have_value("2024-03")
    assert page.locator("main :is(img, script, b, i)").count() == 0


@pytest.mark.slow
def test_a_name_that_is_not_utf8_survives_the_pages_address(visit, built, tmp_path):
    name = b"caf\xe9 \xc3\xa9".decode(errors="surrogateescape")
    index = Index.build(tmp_path / "i", [sausage(name, ["card"])], audio={name: str(built.parent / "0.wav")}, jobs=1)
    page = visit("/?q=card&exact=true&recording=caf%E9+%C3%A9", index=index)
    expect(page.get_by_role("img", name="Waveform")).to_be_visible()
    page.keyboard.press("y")
    expect(page.locator("#summary")).to_contain_text("1 mark")
    assert [mark.recording for mark in Marks(index.path)] == [name]
    page.keyboard.press("r")
    expect(page.locator("#media")).to_have_js_property("duration", 16)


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
    assert (
        downloaded(page, "for a spreadsheet").read_text().splitlines()[1].startswith("card,card,bobby,1,bobby,0.5,1.0,")
    )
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
