// A recording's words: laid out by speaker, with hits marked and the current word in view.
import { $, chance, clock, fill, h } from "./dom.js";

const TONES = 6;
const calm = matchMedia("(prefers-reduced-motion: reduce)");

let words = [];
let byTime = [];
let paragraphs = [];
let marked = [];
let current = null;
let scrolledByHand = 0;

const middle = ({ start, end }) => (start + end) / 2;

function paragraphOf({ speaker, channel, words: said }, at, turns) {
  const continued = turns[at - 1]?.speaker === speaker && turns[at - 1].channel === channel;
  const paragraph = { speaker, channel, continued, start: said[0][1], end: said.at(-1)[2] };
  return Object.assign(paragraph, { words: said.map(([text, start, end, attached]) => ({ text, start, end, attached, paragraph })) });
}

export function show({ name, turns }, linkTo) {
  paragraphs = turns.map(paragraphOf);
  words = paragraphs.flatMap((paragraph) => paragraph.words);
  byTime = words.toSorted((a, b) => a.start - b.start);
  const channels = new Set(paragraphs.map(({ channel }) => channel));
  const voiceOf = ({ speaker, channel }) => (speaker && speaker !== name ? speaker : channels.size > 1 ? `Channel ${channel}` : "");
  const voices = [...new Set(paragraphs.map(voiceOf))];
  words.forEach((word, at) => (word.element = Object.assign(document.createElement("span"), { textContent: word.text, at })));
  const block = (paragraph) =>
    h("section", { class: paragraph.continued ? "continued" : null, "data-tone": voices.indexOf(voiceOf(paragraph)) % TONES },
      !paragraph.continued && voiceOf(paragraph) && h("h2", { dir: "auto" }, /^\d+$/.test(voiceOf(paragraph)) ? "Speaker " : "", voiceOf(paragraph)),
      h("a", { href: linkTo(paragraph.start), tabindex: -1 }, clock(paragraph.start, 0)),
      h("p", { dir: "auto" }, paragraph.words.map((word) => [!word.attached && " ", word.element])));
  fill($("transcript"), paragraphs.length ? paragraphs.map(block) : h("p", { class: "none" }, "No speech was found in this recording."));
}

// The position in `byTime` of the last word that has begun.
function positionAt(time) {
  let [low, high] = [0, byTime.length];
  while (low < high) {
    const half = (low + high) >> 1;
    if (byTime[half].start <= time + 0.005) low = half + 1;
    else high = half;
  }
  return Math.max(low - 1, 0);
}

export const wordOf = (element) => words[element.at ?? element.closest("section")?.querySelector("span").at];
export const paragraphBy = (steps) => paragraphs[paragraphs.indexOf(current?.paragraph) + steps];

// A hit that is not on the best path may fall between words, and then gets the nearest.
export function wordsOf(hit) {
  const near = byTime.slice(Math.max(positionAt(hit.start) - 2, 0), positionAt(hit.end) + 2);
  const own = near.filter(({ paragraph }) => paragraph.channel === hit.channel);
  const inside = own.filter((word) => hit.start <= middle(word) && middle(word) <= hit.end);
  const distance = (word) => Math.abs(middle(word) - middle(hit));
  return inside.length ? inside : own.sort((a, b) => distance(a) - distance(b)).slice(0, 1);
}

// These words with a few on either side, as three texts.
export function around(said, count) {
  const text = (begin, end) => words.slice(Math.max(begin, 0), end).map((word) => (word.attached ? "" : " ") + word.text).join("");
  const [first, last] = [said[0].element.at, said.at(-1).element.at + 1];
  return [text(first - count, first), text(first, last), text(last, last + 2 * count)];
}

export function mark(hits) {
  for (const element of marked) {
    element.classList.remove("found", "guess");
    element.removeAttribute("title");
  }
  marked = hits.flatMap((hit) => wordsOf(hit).map(({ element }) => {
    element.classList.add(hit.likely ? "found" : "guess");
    element.title = `${hit.term}: ${chance(hit.probability)}`;
    return element;
  }));
}

// On a narrow screen, the player stays over the top of the words.
function coveredHeight() {
  const stage = $("stage");
  return stage.offsetLeft === $("sheet").offsetLeft && getComputedStyle(stage).position === "sticky" ? stage.offsetHeight : 0;
}

function isInView(word, margin = 0) {
  const [covered, { top, bottom }] = [coveredHeight(), word.element.getBoundingClientRect()];
  return covered <= top && bottom <= innerHeight - margin * (innerHeight - covered);
}

export function reveal(gently = false) {
  if (!current || isInView(current, 0.25)) return;
  const covered = coveredHeight();
  const top = current.element.getBoundingClientRect().top - covered - 0.3 * (innerHeight - covered);
  scrollBy({ top, behavior: gently && !calm.matches ? "smooth" : "instant" });
}

// The page follows the playback until the reader scrolls away from it.
export function moveTo(time) {
  const word = byTime[positionAt(time)];
  if (!word || word === current) return;
  const following = current && isInView(current) && performance.now() - scrolledByHand > 2000;
  moveToWord(word);
  if (following) reveal(true);
  offerTheWayBack();
}

export function moveToWord(word) {
  current?.element.classList.remove("now");
  (current = word).element.classList.add("now");
}

function offerTheWayBack() {
  $("return").hidden = !current || isInView(current);
}

// The selected words' stretch of the recording, if any are selected.
export function passage() {
  const selection = getSelection();
  if (selection.isCollapsed || !$("transcript").contains(selection.anchorNode)) return null;
  const range = selection.getRangeAt(0);
  const chosen = paragraphs.filter((paragraph) => range.intersectsNode(paragraph.words[0].element.parentElement))
    .flatMap((paragraph) => paragraph.words.filter((word) => range.intersectsNode(word.element)));
  return chosen.length ? { start: chosen[0].start, end: chosen.at(-1).end, first: chosen[0], last: chosen.at(-1) } : null;
}

// Selects the current word, or moves the selection's end by so many words.
export function extendSelection(by) {
  const { first = current, last } = passage() ?? {};
  if (!first) return;
  const end = last ? words[Math.min(last.element.at + by, words.length - 1)] : first;
  if (!end || end.element.at < first.element.at) return getSelection().removeAllRanges();
  getSelection().setBaseAndExtent(first.element, 0, end.element, 1);
  if (!isInView(end)) end.element.scrollIntoView({ block: "center" });
}

for (const name of ["wheel", "touchmove"]) addEventListener(name, () => (scrolledByHand = performance.now()), { passive: true });
addEventListener("scroll", offerTheWayBack, { passive: true });
