// The page's state, and everything that a user can do to it.
import { download, get, post } from "./api.js";
import { showDetail } from "./detail.js";
import { $, counted, fill, h, toast } from "./dom.js";
import { copyLink, listenForKeys, onChoice } from "./frame.js";
import { showCounts, showFields, showRecordings, showWatch } from "./library.js";
import * as notices from "./notices.js";
import * as player from "./player.js";
import { fromAddress, fromForm, keyOf, NO_FILTERS, PAGE, parameters, question, recordingLink, scope, toAddress, toForm } from "./query.js";
import { rowOf, showHits, showSummary, showThreshold } from "./results.js";

const POLL_MS = 4000;
const WATCHING_POLL_MS = 1000;
const CLIP_CONTEXT = 2;
const narrow = matchMedia("(max-width: 899px)");
const detail = $("detail");
const undos = [];

let query = fromAddress();
let info = null;
let fieldsShown = "";
let results = null;
let selected = null;
let listening = false;
let pending = new AbortController();
let saving = Promise.resolve();

const complain = (error) => toast(error.message);
const position = () => results.hits.findIndex((hit) => keyOf(hit) === keyOf(selected));

const actions = {
  search(changes = {}, asNewEntry = true) {
    query = { ...fromForm(), view: query.view, page: 1, hit: "", ...changes };
    toForm(query);
    if (changes.where?.length || changes.recording) showFilters(true);
    toAddress(query, asNewEntry);
    return load();
  },
  play(hit, from, until) {
    listening = true;
    if (hit.context.audio) player.play(hit, from, until).catch(complain);
  },
  playAlone: (hit) => actions.play(hit, hit.start - 0.05, hit.end + 0.05),
  saveClip: ({ recording, start, end }) => download("api/clip", { recording, start: Math.max(start - CLIP_CONTEXT, 0), end: end + CLIP_CONTEXT }),
  choose,
  toggle(hit) {
    const wasPlaying = player.playingKey() === keyOf(hit);
    choose(hit);
    if (!wasPlaying) return actions.play(hit);
    listening = false;
    player.stop();
  },
  mark(hit, right) {
    undos.push({ hit, right: hit.context.right });
    save(hit, right, [right === null ? "Mark withdrawn" : `Marked ${right ? "right" : "wrong"}`,
      h("button", { type: "button", onclick: undo }, "Undo")]);
  },
};

// What each view asks of the server, and how it shows the answer.
const VIEWS = {
  library: {
    ask: (page, signal) => get("api/recordings", { ...scope(query), sort: query.sort || "-date", ...page }, signal),
    show(found) {
      notices.welcome(info, actions);
      $("answer").hidden = !info.utterances;
      showRecordings(found, query);
    },
  },
  hits: {
    ask: (page, signal) => get("api/search", { ...parameters(query), ...page, context: true, explain: true }, signal),
    show: showFound,
  },
  recordings: {
    ask: (page, signal) => get("api/recordings", { ...question(query), sort: query.sort, ...page }, signal),
    show: (found) => showRecordings(found, query),
  },
  counts: {
    ask: (_, signal) => get("api/counts", { ...scope(query), by: query.by || (info.fields.date ? "month" : "recording") }, signal),
    show: (found) => showCounts(found, query, actions),
  },
};

const viewName = () => (!query.q ? "library" : ["recordings", "counts"].includes(query.view) ? query.view : "hits");

async function load({ reranked = false, pick = 0 } = {}) {
  pending.abort();
  const { signal } = (pending = new AbortController());
  const view = viewName();
  $("changed").hidden = true;
  document.body.className = reranked ? "busy reranking" : "busy";
  const slow = setTimeout(() => query.q && info && ($("answer").hidden || !$("notice").hidden) && notices.searching(), 200);
  try {
    if (!info) await refreshInfo();
    const found = await VIEWS[view].ask({ limit: PAGE, offset: (query.page - 1) * PAGE }, signal);
    if (signal.aborted) return;
    const lastPage = Math.ceil((found.total ?? found.counts.length) / PAGE);
    if (lastPage && query.page > lastPage) return void turnTo(lastPage);
    enter(view, found);
    VIEWS[view].show({ ...found, reranked }, pick);
  } catch (error) {
    if (signal.aborted) return;
    enter(view, null);
    notices.failure(error, load);
    // The fault may be in the question, which must stay within reach.
    $("answer").hidden = view !== "recordings";
  } finally {
    clearTimeout(slow);
    if (!signal.aborted) document.body.classList.remove("busy");
  }
}

function enter(view, found) {
  if (view !== "hits" || !found?.hits.length) {
    results = selected = null;
    player.stop();
  }
  $("notice").hidden = true;
  $("answer").hidden = false;
  $("views").hidden = view === "library";
  $("toolbar").hidden = $("results").hidden = !found;
  $("results").dataset.view = view;
  for (const part of document.querySelectorAll("[data-views]")) part.hidden = !part.dataset.views.split(" ").includes(view);
  for (const tab of $("views").children) tab.setAttribute("aria-current", tab.value === view);
  if (fieldsShown) $("sort").options[0].text = view !== "library" ? "Likeliest" : info.fields.date ? "Latest" : "By name";
}

function showFound(found, pick) {
  if (!found.hits.length) return notices.nothingFound(found, query, actions);
  results = found;
  for (const hit of found.hits) hit.verbatim = Boolean(query.exact || hit.features.exact);
  showSummary(found, query);
  const unmarked = found.reranked && found.hits.find((hit) => hit.context.right === null);
  draw(found.hits.find((hit) => keyOf(hit) === query.hit) || unmarked || found.hits.at(pick));
  if (keyOf(selected) === query.hit && !found.reranked) rowOf(query.hit).scrollIntoView({ block: "nearest" });
  found.reranked = false;
}

function draw(hit) {
  const hadFocus = $("results").contains(document.activeElement);
  showHits(results, query, actions);
  select(hit);
  if (hadFocus) rowOf(keyOf(hit))?.querySelector(".hit").focus({ preventScroll: true });
}

function select(hit) {
  selected = hit;
  if (player.playingKey() !== keyOf(hit)) player.stop();
  for (const row of $("hits").children) {
    const current = row.dataset.key === keyOf(hit);
    row.setAttribute("aria-current", current);
    for (const stop of row.querySelectorAll(".hit, .hit :is(button, a)")) stop.tabIndex = current ? 0 : -1;
  }
  placeDetail();
  showPlaying();
  showDetail(hit, query, actions);
}

// The user's own choice of a hit, which goes into the address.
function choose(hit) {
  if (keyOf(hit) !== keyOf(selected)) select(results.hits.find((listed) => keyOf(listed) === keyOf(hit)) ?? hit);
  toAddress((query = { ...query, hit: keyOf(hit) }));
  const row = rowOf(keyOf(hit));
  if (!detail.contains(document.activeElement)) row?.querySelector(".hit").focus({ preventScroll: true });
  row?.scrollIntoView({ block: "nearest" });
}

function placeDetail() {
  const home = narrow.matches && selected ? (rowOf(keyOf(selected)) ?? detail.parentElement) : $("results");
  const parent = home?.isConnected ? home : $("results");
  if (detail.parentElement !== parent) parent.append(detail);
}

function showPlaying() {
  for (const row of $("hits").children) row.classList.toggle("playing", row.dataset.key === player.playingKey());
  detail.classList.toggle("playing", Boolean(player.playingKey()));
}

function moveTo(hit) {
  choose(hit);
  if (listening) actions.play(hit);
}

async function step(by) {
  const next = results.hits[position() + by];
  if (next) return moveTo(next);
  if ($(by > 0 ? "next" : "previous").disabled) return by < 0 && $("q").focus();
  await turnTo(query.page + by, by > 0 ? 0 : -1);
  if (selected) moveTo(selected);
}

function turnTo(page, pick = 0) {
  toAddress((query = { ...query, page, hit: "" }), true);
  if (!pick) scrollTo(0, 0);
  return load({ pick });
}

// The mark shows at once. Marks go to the server one at a time, so that they arrive in order.
function save(hit, right, message) {
  const { term, recording, channel, start, end } = hit;
  const words = query.pattern ? (hit.phrase ?? hit.matched) : "";
  for (const shown of [hit, selected, ...(results?.hits ?? [])]) {
    if (shown?.term === term && keyOf(shown) === keyOf(hit)) shown.context.right = right;
  }
  pending.abort();
  if (selected) draw(selected);
  const turn = (saving = saving
    .then(() => post("api/marks", { term, recording, channel, start, end, right, words }))
    .then(() => toast(message), (error) => toast(`The mark was not saved. ${error.message}`))
    .then(() => void (saving === turn && load({ reranked: true }))));
}

function judge(right) {
  const hit = selected;
  const next = results.hits.slice(position() + 1).find((other) => other.context.right === null);
  actions.mark(hit, right);
  if (next) moveTo(next);
}

function undo() {
  const last = undos.pop();
  if (!last) return toast("There is no mark to undo.");
  query.hit = keyOf(last.hit);
  save(last.hit, last.right, "Undone");
}

function setThreshold() {
  showThreshold();
  toAddress((query = { ...query, threshold: $("threshold").value }));
  load();
}

function nudge(by) {
  $("threshold").value = Number($("threshold").value) + by;
  setThreshold();
}

async function refreshInfo() {
  const latest = await get("api/info");
  const [before, changed] = [info, latest.generation !== info?.generation];
  info = latest;
  showWatch(info.watch);
  // Not while someone is using the controls that would be made anew.
  if (JSON.stringify(info.fields) !== fieldsShown && !document.activeElement.matches("input:not(#q), select")) {
    fieldsShown = JSON.stringify(info.fields);
    showFields(info.fields);
    toForm({ ...query, q: $("q").value.trim() });
  }
  if (!changed) return !info.utterances && info.watch?.busy !== before.watch?.busy;
  fill($("about"), h("strong", {}, info.name),
    h("span", {}, `${notices.lengthOf(info.seconds)} in ${counted(info.recordings, "recording")}${info.audio ? "" : ", without audio"}`));
  fill($("speakers"), info.speakers.map((value) => h("option", { value })));
  return true;
}

// A list that someone is working through is not changed under them.
async function poll() {
  if (!document.hidden && info && (await refreshInfo().catch(() => false))) {
    if (selected) $("changed").hidden = results.generation === info.generation;
    else if ($("list").contains(document.activeElement)) $("changed").hidden = false;
    else load();
  }
  setTimeout(poll, info?.watch === null ? POLL_MS : WATCHING_POLL_MS);
}

// In a list of recordings or counts, the arrows move the focus.
function stepInList(by) {
  const rows = [...$("list").querySelectorAll("a, button:enabled")];
  (rows[rows.indexOf(document.activeElement) + by] ?? (by < 0 ? $("q") : rows.at(-1)))?.focus();
}

function showFilters(open) {
  $("filters").hidden = !open;
  $("show-filters").setAttribute("aria-expanded", open);
}

const ALWAYS = {
  "/": () => $("q").select(),
  e: () => actions.search({ exact: query.exact ? "" : "true" }),
  u: undo,
  1: () => actions.search({ view: "hits" }),
  2: () => actions.search({ view: "recordings" }),
  3: () => actions.search({ view: "counts" }),
  j: () => move(1),
  k: () => move(-1),
  arrowdown: () => move(1),
  arrowup: () => move(-1),
  arrowleft: () => $("previous").checkVisibility() && $("previous").click(),
  arrowright: () => $("next").checkVisibility() && $("next").click(),
};
const WITH_HITS = {
  " ": () => actions.toggle(selected),
  enter: () => actions.toggle(selected),
  h: () => actions.playAlone(selected),
  r: () => {
    choose(selected);
    location.href = recordingLink(selected.recording, query, selected.start);
  },
  c: () => actions.saveClip(selected),
  y: () => judge(true),
  n: () => judge(false),
  "[": () => nudge(-0.05),
  "]": () => nudge(0.05),
};

const move = (by) => (selected ? step(by) : stepInList(by));

listenForKeys((key) => ALWAYS[key] ?? (selected && WITH_HITS[key]));
$("q").onkeydown = (event) => {
  if (event.key !== "ArrowDown") return;
  event.preventDefault();
  event.stopPropagation();
  if (selected) choose(selected);
  else stepInList(1);
};
$("query").onsubmit = (event) => {
  event.preventDefault();
  if (matchMedia("(pointer: coarse)").matches) $("q").blur();
  actions.search();
};
$("query").onchange = ({ target }) => target !== $("q") && $("query").reportValidity() && actions.search();
for (const id of ["show", "sort", "by", "question"]) $(id).onchange = () => actions.search();
$("views").onclick = ({ target }) => target.value && actions.search({ view: target.value });
$("threshold").oninput = showThreshold;
$("threshold").onchange = setThreshold;
$("show-filters").onclick = () => showFilters($("filters").hidden);
$("clear-filters").onclick = () => actions.search(NO_FILTERS);
$("previous").onclick = () => turnTo(query.page - 1);
$("next").onclick = () => turnTo(query.page + 1);
$("refresh").onclick = () => load();
$("share").onclick = copyLink;
onChoice($("downloads"), async (format) => {
  await saving;
  if (format === "rttm") return download("api/marks.rttm");
  download("api/download", { ...parameters(query), format });
});
player.events.addEventListener("change", showPlaying);
narrow.addEventListener("change", placeDetail);
addEventListener("popstate", start);
setTimeout(poll, WATCHING_POLL_MS);

function start() {
  query = fromAddress();
  toForm(query);
  toAddress(query);
  if (!$("filter-count").hidden) showFilters(true);
  if (!query.q) $("q").focus();
  load();
}
start();
