// A recording's page: its player, its transcript, and the hits in it.
import { given, isOn, seconds, termsOf, withQuery } from "./address.js";
import { download, get } from "./api.js";
import { $, chance, clock, counted, fill, h, percent, sentence } from "./dom.js";
import { copyLink, listenForKeys, onChoice } from "./frame.js";
import { facts } from "./library.js";
import * as notices from "./notices.js";
import * as playback from "./playback.js";
import * as transcript from "./transcript.js";

const SKIP = 5;
// Seconds before a hit from which it plays, and on either side of a clip.
const LEAD = 1;
const MARGIN = 0.25;
const GUESSES = 5;
// Beside likely hits, a guess below this is only noise.
const FAINT = 0.05;

const [id = "", startsAt = ""] = [given("id")[0], given("t")[0]];
const options = { exact: isOn(given("exact")[0]), pattern: isOn(given("pattern")[0]), threshold: given("threshold")[0] ?? "" };
let terms = given("q");
let about = null;
let hits = [];
let chosen = null;
let pending = new AbortController();

const linkTo = (time) => withQuery("recording", { id, t: time ? Number(time.toFixed(3)) : "", q: terms, ...options });
const keepPlace = () => history.replaceState(null, "", linkTo(playback.now()));

function goTo(time) {
  playback.seek(time);
  transcript.reveal();
  keepPlace();
}

function choose(hit) {
  chosen = hit;
  for (const other of hits) other.row.setAttribute("aria-current", other === hit);
  const at = hits.filter(({ likely }) => likely).indexOf(hit);
  $("position").textContent = at < 0 ? "" : `${at + 1} of `;
  labelClip();
  if (!hit) return;
  $("found").scrollTop = hit.row.offsetTop - $("found").clientHeight / 2;
  // A hit found by its sound may begin a little before its first word.
  const [first] = transcript.wordsOf(hit);
  if (first && !playback.isPlaying()) transcript.moveToWord(first);
}

function goToHit(hit, play = playback.isPlaying()) {
  goTo(hit.start - (play && about.media ? LEAD : 0));
  if (play) playback.play();
  choose(hit);
}

// From the chosen hit while that is still being heard, and otherwise from the place in the recording.
function step(by) {
  const stops = hits.some(({ likely }) => likely) ? hits.filter(({ likely }) => likely) : hits.toSorted((a, b) => a.start - b.start);
  const now = playback.now();
  const onChosen = stops.includes(chosen) && Math.abs(now - chosen.start) < 3 * LEAD;
  const next = onChosen ? stops[stops.indexOf(chosen) + by] : by > 0 ? stops.find(({ start }) => start >= now) : stops.findLast(({ start }) => start < now);
  if (stops.length) goToHit(next ?? stops.at(by > 0 ? 0 : -1));
}

function showHits(found) {
  const least = Number(options.threshold || 0.5);
  const all = found.map((hit) => ({ ...hit, likely: hit.probability >= least })).sort((a, b) => b.probability - a.probability);
  const likely = all.filter((hit) => hit.likely).sort((a, b) => a.start - b.start);
  const isLinked = (hit) => Math.abs(hit.start - playback.now()) < 0.01;
  const isWorthALook = (hit, at) => at < GUESSES && (hit.probability >= FAINT || !likely.length);
  const guesses = all.filter((hit) => !hit.likely).filter((hit, at) => isWorthALook(hit, at) || isLinked(hit));
  hits = [...likely, ...guesses];
  for (const hit of hits) {
    const said = transcript.wordsOf(hit);
    const [before, during, after] = said.length ? transcript.around(said, 2) : ["", hit.matched, ""];
    hit.row = h("li", { class: hit.likely ? null : "rejected" },
      h("button", { type: "button", tabindex: hit.likely ? -1 : 0, onclick: () => goToHit(hit, true) },
        h("span", {}, clock(hit.start, 0)), h("bdi", {}, before, h("strong", {}, during), after), h("span", {}, chance(hit.probability))));
  }
  guesses[0]?.row.prepend(h("p", { class: "cut" }, likely.length ? "Less likely" : "Nearest guesses"));
  fill($("found"), hits.map(({ row }) => row));
  fill($("pins"), likely.map((hit) => h("span", { style: { left: percent(hit.start / about.duration) } })));
  $("tally").textContent = likely.length ? counted(likely.length, "likely hit") : terms.length ? "Probably not said here" : "";
  $("earlier").disabled = $("later").disabled = !hits.length;
  transcript.mark(hits);
  choose(hits.find(isLinked));
}

async function find() {
  pending.abort();
  const { signal } = (pending = new AbortController());
  const { exact, pattern } = options;
  $("q").value = terms.join(", ");
  if (terms.length) fill($("tally"), "Searching…");
  try {
    const found = await Promise.all(terms.map((q) => get("api/timeline", { q, exact, pattern, feedback: true, of: id }, signal)));
    showHits(found.flatMap((one) => one.hits));
  } catch (error) {
    if (signal.aborted) return;
    showHits([]);
    fill($("tally"), error.message);
  }
}

// The selected words; or else the hit that is being heard; or else the paragraph.
function clipStretch() {
  const selected = transcript.passage();
  const onHit = !selected && chosen && Math.abs(playback.now() - chosen.start) < 3 * LEAD;
  const { start = 0, end = 0 } = selected ?? (onHit ? chosen : transcript.paragraphBy(0)) ?? {};
  const margin = onHit ? 2 * LEAD : MARGIN;
  return { start: Math.max(start - margin, 0), end: Math.min(end + margin, about.duration) };
}

function labelClip() {
  if (!about) return;
  const { start, end } = clipStretch();
  $("clip-label").textContent = `${clock(Math.floor(start), 0)}–${clock(Math.ceil(end), 0)}`;
}

const saveClip = () => about.media && download("api/clip", { recording: id, ...clipStretch() });

function share() {
  keepPlace();
  copyLink();
}

function showTime(time) {
  transcript.moveTo(time);
  const label = clock(Math.floor(time), 0);
  if ($("now").textContent === label) return;
  $("now").textContent = label;
  labelClip();
  $("scrub").value = time;
  $("scrub").setAttribute("aria-valuetext", label);
  $("scrub").style.setProperty("--at", percent(time / about.duration));
}

async function start() {
  try {
    about = await get("api/recording", { recording: id });
  } catch (error) {
    return notices.failure(error, start, "That recording cannot be opened");
  }
  document.title = `${about.title || about.name} · kwsfst`;
  $("notice").hidden = true;
  $("reader").hidden = false;
  $("title").textContent = $("title").title = about.title || about.name;
  fill($("facts"), about.title && about.title !== about.name && h("bdi", {}, about.name), facts(about, 12));
  $("length").textContent = clock(about.duration, 0);
  $("scrub").max = Math.ceil(about.duration);
  $("silent").textContent = sentence(about.no_media ?? "");
  for (const control of ["toggle", "speed", "clip"]) $(control).hidden = !about.media;
  transcript.show(about, linkTo);
  playback.open(about);
  playback.seek(seconds(startsAt) || 0);
  transcript.reveal();
  await find();
  if (!startsAt && hits[0]?.likely && !playback.now()) goToHit(hits[0]);
}

const goToParagraph = (by) => transcript.paragraphBy(by) && goTo(transcript.paragraphBy(by).start);
const sideways = (by) => (event) => (event.shiftKey ? transcript.extendSelection(by) : goTo(playback.now() + by * SKIP));
const KEYS = {
  "/": () => $("q").select(),
  " ": playback.toggle,
  arrowleft: sideways(-1),
  arrowright: sideways(1),
  arrowup: () => goToParagraph(-1),
  arrowdown: () => goToParagraph(1),
  j: () => step(1),
  k: () => step(-1),
  c: saveClip,
  l: share,
  f: () => transcript.reveal(),
  b: () => $("back").click(),
  escape: () => getSelection().removeAllRanges(),
};

listenForKeys((key) => about && KEYS[key]);
$("transcript").onclick = (event) => {
  const word = event.target.matches("span, a") && transcript.wordOf(event.target);
  if (!word || !getSelection().isCollapsed || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  transcript.moveToWord(word);
  playback.seek(word.start);
  playback.play();
  keepPlace();
};
$("find").onsubmit = async (event) => {
  event.preventDefault();
  const text = $("q").value.trim();
  if (text !== terms.join(", ")) terms = options.pattern ? [text].filter(Boolean) : termsOf(text);
  $("q").blur();
  keepPlace();
  await find();
  if (hits[0]?.likely) step(1);
};
$("scrub").oninput = () => {
  playback.seek(Number($("scrub").value));
  transcript.reveal();
};
$("scrub").onchange = keepPlace;
$("toggle").onclick = $("screen").onclick = playback.toggle;
$("screen").ondblclick = () => (document.fullscreenElement ? document.exitFullscreen() : $("screen").requestFullscreen?.());
$("speed").onchange = () => playback.setSpeed(Number($("speed").value));
// To the very search that led here, with its filters and its page.
const cameFrom = document.referrer && new URL(document.referrer);
const isSearch = cameFrom && cameFrom.origin === location.origin && cameFrom.pathname === new URL("./", location.href).pathname;
$("back").href = isSearch ? cameFrom : withQuery("./", { q: terms[0] ?? "", ...options });
// After a click, Space should pause, and not press the same button again.
$("stage").addEventListener("click", ({ detail, target }) => detail && target.closest("button")?.blur());
$("earlier").onclick = KEYS.k;
$("later").onclick = KEYS.j;
$("return").onclick = KEYS.f;
$("share").onclick = share;
$("clip").onclick = saveClip;
// Pressing the button would otherwise end the selection that it saves.
$("clip").onmousedown = (event) => event.preventDefault();
onChoice($("downloads"), (format) => download("api/transcript", { recording: id, format }));
document.addEventListener("selectionchange", labelClip);
playback.events.addEventListener("time", ({ detail }) => showTime(detail));
playback.events.addEventListener("fault", ({ detail }) => fill($("silent"), detail));
playback.events.addEventListener("change", () => {
  $("stage").classList.toggle("playing", playback.isPlaying());
  keepPlace();
});
start();
