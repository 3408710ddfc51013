// The page's state, and everything that a user can do to it.
import { download, get, post } from "./api.js";
import { showDetail } from "./detail.js";
import { $, counted, fill, h, toast } from "./dom.js";
import * as notices from "./notices.js";
import * as player from "./player.js";
import { fromAddress, fromForm, keyOf, NO_FILTERS, PAGE, parameters, toAddress, toForm } from "./query.js";
import { rowOf, showHits, showSummary, showThreshold } from "./results.js";

const POLL_MS = 4000;
const narrow = matchMedia("(max-width: 899px)");
const detail = $("detail");
const undos = [];

let query = fromAddress();
let info = null;
let results = null;
let selected = null;
let listening = false;
let pending = new AbortController();
let saving = Promise.resolve();

const complain = (error) => toast(error.message);
const position = () => results.hits.findIndex((hit) => keyOf(hit) === keyOf(selected));

const actions = {
  search(changes = {}, asNewEntry = true) {
    query = { ...fromForm(), page: 1, hit: "", ...changes };
    toForm(query);
    toAddress(query, asNewEntry);
    return load();
  },
  play(hit, from, until) {
    listening = true;
    if (hit.context.audio) player.play(hit, from, until).catch(complain);
  },
  playAlone: (hit) => actions.play(hit, hit.start - 0.05, hit.end + 0.05),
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

async function load({ reranked = false, pick = 0 } = {}) {
  pending.abort();
  const { signal } = (pending = new AbortController());
  $("changed").hidden = true;
  document.body.className = reranked ? "busy reranking" : "busy";
  const slow = setTimeout(() => query.q && info && $("results").hidden && notices.searching(), 200);
  try {
    if (!info) await refreshInfo();
    const page = { limit: PAGE, offset: (query.page - 1) * PAGE, context: true, explain: true };
    const found = query.q ? await get("api/search", { ...parameters(query), ...page }, signal) : null;
    if (signal.aborted) return;
    if (found?.total && !found.hits.length) return void turnTo(Math.ceil(found.total / PAGE));
    show(found && { ...found, reranked }, pick);
  } catch (error) {
    if (signal.aborted) return;
    results = selected = null;
    player.stop();
    notices.failure(error, load);
  } finally {
    clearTimeout(slow);
    if (!signal.aborted) document.body.classList.remove("busy");
  }
}

function show(found, pick) {
  results = found;
  if (!found?.hits.length) {
    selected = null;
    player.stop();
    return found ? notices.nothingFound(found, query, actions) : notices.welcome(info, actions);
  }
  for (const hit of found.hits) hit.verbatim = Boolean(query.exact || hit.features.exact);
  $("notice").hidden = true;
  $("results").hidden = $("toolbar").hidden = false;
  showSummary(found);
  const unmarked = found.reranked && found.hits.find((hit) => hit.context.right === null);
  draw(found.hits.find((hit) => keyOf(hit) === query.hit) || unmarked || found.hits.at(pick));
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
    for (const stop of row.querySelectorAll(".hit, .hit button")) stop.tabIndex = current ? 0 : -1;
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
  const words = query.pattern ? hit.matched : "";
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
  if (latest.generation === info?.generation) return false;
  info = latest;
  fill($("about"), h("strong", {}, info.name),
    h("span", {}, `${notices.lengthOf(info.seconds)} in ${counted(info.recordings, "recording")}${info.audio ? "" : ", without audio"}`));
  fill($("speakers"), info.speakers.map((value) => h("option", { value })));
  return true;
}

// A list that someone is working through is not changed under them.
async function poll() {
  if (document.hidden || !info || !(await refreshInfo().catch(() => false))) return;
  if (!selected) load();
  else $("changed").hidden = results.generation === info.generation;
}

function showFilters(open) {
  $("filters").hidden = !open;
  $("show-filters").setAttribute("aria-expanded", open);
}

const ALWAYS = {
  "/": () => $("q").select(),
  "?": () => $("keys").showModal(),
  e: () => actions.search({ exact: query.exact ? "" : "true" }),
  u: undo,
};
const WITH_HITS = {
  j: () => step(1),
  k: () => step(-1),
  arrowdown: () => step(1),
  arrowup: () => step(-1),
  arrowleft: () => $("previous").click(),
  arrowright: () => $("next").click(),
  " ": () => actions.toggle(selected),
  enter: () => actions.toggle(selected),
  h: () => actions.playAlone(selected),
  y: () => judge(true),
  n: () => judge(false),
  "[": () => nudge(-0.05),
  "]": () => nudge(0.05),
};

function onKey(event) {
  const { target } = event;
  const key = event.key?.toLowerCase() ?? "";
  const typedWithAltGr = event.getModifierState?.("AltGraph");
  if (((event.ctrlKey || event.altKey) && !typedWithAltGr) || event.metaKey || event.isComposing || $("keys").open) return;
  if (key === "escape" && $("downloads").open) {
    $("downloads").open = false;
    return $("downloads").firstElementChild.focus();
  }
  if (target === $("q") && key === "arrowdown" && selected) {
    event.preventDefault();
    return choose(selected);
  }
  if (target.matches("select, input:not([type=radio], [type=range], [type=checkbox])")) return;
  if (target.matches("input") && key.startsWith("arrow")) return;
  if (target.matches("input, button, a, summary") && (key === " " || key === "enter")) return;
  const action = ALWAYS[key] ?? (selected && WITH_HITS[key]);
  if (!action) return;
  event.preventDefault();
  if (!(event.repeat && "ynu".includes(key))) action();
}

$("query").onsubmit = (event) => {
  event.preventDefault();
  if (matchMedia("(pointer: coarse)").matches) $("q").blur();
  actions.search();
};
$("query").onchange = ({ target }) => target !== $("q") && $("query").reportValidity() && actions.search();
$("show").onchange = () => actions.search();
$("threshold").oninput = showThreshold;
$("threshold").onchange = setThreshold;
$("show-filters").onclick = () => showFilters($("filters").hidden);
$("clear-filters").onclick = () => actions.search(NO_FILTERS);
$("previous").onclick = () => turnTo(query.page - 1);
$("next").onclick = () => turnTo(query.page + 1);
$("refresh").onclick = () => load();
$("show-keys").onclick = ALWAYS["?"];
$("keys").onclick = ({ target, offsetX, offsetY }) => {
  const outside = offsetX < 0 || offsetY < 0 || offsetX > target.offsetWidth || offsetY > target.offsetHeight;
  if (target === $("keys") && outside) target.close();
};
$("downloads").onclick = ({ target }) => {
  const format = target.closest("[data-format]")?.dataset.format;
  if (!format) return;
  $("downloads").open = false;
  const saved = () => (format === "rttm" ? download("api/marks.rttm") : download("api/download", { ...parameters(query), format }));
  saving.then(saved).catch(complain);
};
$("share").onclick = async () => {
  try {
    await navigator.clipboard.writeText(location.href);
    toast("Link copied");
  } catch {
    toast("Copy the address from the browser's bar to share this search.");
  }
};
$("theme").onclick = () => {
  const root = document.documentElement;
  const dark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.dataset.theme = dark ? "light" : "dark";
  localStorage.setItem("theme", root.dataset.theme);
};
document.addEventListener("keydown", onKey);
document.addEventListener("click", ({ target }) => $("downloads").contains(target) || ($("downloads").open = false));
player.events.addEventListener("change", showPlaying);
narrow.addEventListener("change", placeDetail);
addEventListener("popstate", start);
setInterval(poll, POLL_MS);

function start() {
  query = fromAddress();
  toForm(query);
  toAddress(query);
  if (!$("filter-count").hidden) showFilters(true);
  if (!query.q) $("q").focus();
  load();
}
start();
