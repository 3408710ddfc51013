// The list of hits, and the summary above it.
import { $, chance, clock, counted, fill, h, icon, meter, percent, sentence } from "./dom.js";
import { showPages } from "./library.js";
import { isFiltered, keyOf, recordingLink } from "./query.js";

const calm = matchMedia("(prefers-reduced-motion: reduce)");
const letters = (text) => text.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "") || text;
const same = (a, b) => letters(a) === letters(b);

export const placeOf = (hit) => (hit.context.title || hit.recording) + (hit.channel === "1" ? "" : `, channel ${hit.channel}`);
export const isLikely = (hit, query) => hit.probability >= Number(query.threshold);
export const isFuzzy = (hit) => !hit.verbatim && !same(hit.matched, hit.phrase ?? hit.term);
export const rowOf = (key) => [...$("hits").children].find((row) => row.dataset.key === key);

export function markButton(hit, right, actions, labelled) {
  const name = right ? "right" : "wrong";
  return h("button", {
    type: "button",
    class: `verdict ${name} ${labelled ? "" : "square"}`,
    "aria-pressed": hit.context.right === right,
    "aria-label": `Mark ${name}`,
    title: `Mark ${name} (${right ? "Y" : "N"})`,
    onclick: () => actions.mark(hit, hit.context.right === right ? null : right),
  }, icon(name), labelled && (right ? "Right" : "Wrong"));
}

function row(hit, query, actions, anyAudio) {
  const { before, during, after, speaker, audio, date } = hit.context;
  const guess = during.join(" ");
  const onBestPath = same(guess, hit.matched);
  const choose = (event) => {
    if (event.target.closest("a")) actions.choose(hit);
    else if (!event.target.closest(".verdict") && getSelection().isCollapsed) actions.toggle(hit);
  };
  return h("li", { "data-key": keyOf(hit), class: isLikely(hit, query) ? "accepted" : "rejected" },
    h("div", { class: "hit", tabindex: -1, onclick: choose },
      audio ? h("button", { type: "button", class: "play", "aria-label": "Play or stop" }, icon("play"), icon("stop")) : anyAudio && h("span", { class: "play" }),
      h("div", { class: "said" },
        h("p", { class: "words", dir: "auto" },
          before.join(" "), " ", h("mark", { class: isFuzzy(hit) ? "fuzzy" : null }, (onBestPath ? guess : hit.matched) || guess || "…"), " ", after.join(" ")),
        h("p", { class: "facts" },
          h("a", { class: "recording", dir: "auto", href: recordingLink(hit.recording, query, hit.start), title: "Read the recording from here (R)" }, placeOf(hit)),
          date && h("span", {}, date),
          h("span", {}, clock(hit.start)),
          speaker && speaker !== hit.recording && h("span", { class: "speaker" }, /^\S*\d\S*$|^.$/.test(speaker) ? "speaker " : "", h("bdi", {}, speaker)),
          isFuzzy(hit) && h("span", { class: "alike" }, hit.phrase ? `sounds like “${hit.phrase}”` : "sounds alike"),
          !isFuzzy(hit) && guess && !onBestPath && h("span", {}, `best guess “${guess}”`))),
      h("div", { class: "score", title: "The probability that the term was said here" }, chance(hit.probability), meter(hit.probability)),
      h("div", { class: "verdicts" }, markButton(hit, true, actions), markButton(hit, false, actions))));
}

export function showHits(results, query, actions) {
  const tops = new Map([...$("hits").children].map((old) => [old.dataset.key, old.offsetTop]));
  const anyAudio = results.hits.some((hit) => hit.context.audio);
  const rows = results.hits.map((hit) => row(hit, query, actions, anyAudio));
  const cut = results.hits.findIndex((hit) => !isLikely(hit, query));
  if (cut >= 0) rows[cut].prepend(h("p", { class: "cut" }, results.likely ? "Less likely" : "Nearest guesses"));
  fill($("hits"), rows);
  // Rows slide to their new ranks, so that the effect of a mark can be seen.
  const shifts = rows.map((one) => tops.get(one.dataset.key) - one.offsetTop);
  if (results.reranked && !calm.matches) {
    rows.forEach((one, at) => shifts[at] && one.animate({ translate: [`0 ${shifts[at]}px`, "0 0"] }, { duration: 280, easing: "ease-out" }));
  }
  showPages(query.page, rows.length, results.total, results.complete);
}

export function showSummary({ likely, total, complete, probabilities, marks, notes }, query) {
  const figure = (count) => count.toLocaleString("en") + (complete || count < total ? "" : "+");
  fill($("summary"),
    h("strong", {}, `${figure(likely)} likely`),
    ` of ${figure(total)} ${total === 1 ? "hit" : "hits"}`,
    marks > 0 && h("span", { class: "tag" }, `ranked with ${counted(marks, "mark")}`));
  const height = (count) => percent(Math.log1p(count) / Math.log1p(Math.max(...probabilities, 1)));
  fill($("histogram"), probabilities.map((count) => h("span", { style: { height: height(count) } })));
  showThreshold();
  fill($("notes"), notes.map(sentence).join(" "));

  // A threshold above one half leaves out hits that probably were said.
  const unsaid = !likely && query.show === "all" && !probabilities.slice(probabilities.length / 2).some(Boolean);
  fill($("unsaid"), unsaid && [
    h("h1", {}, "“", h("bdi", {}, query.q), `” was probably not said${isFiltered(query) ? " within these filters" : ""}`),
    h("p", {}, "No hit is more likely right than wrong. These are the nearest guesses."),
  ]);
}

export function showThreshold() {
  const threshold = Number($("threshold").value);
  const bars = [...$("histogram").children];
  $("threshold-value").textContent = chance(threshold);
  $("threshold").style.setProperty("--at", percent(threshold));
  bars.forEach((bar, at) => bar.classList.toggle("above", (at + 0.5) / bars.length >= threshold));
}
