// The list of hits, and the summary above it.
import { $, clock, counted, fill, h, icon, percent } from "./dom.js";
import { keyOf, PAGE } from "./query.js";

const calm = matchMedia("(prefers-reduced-motion: reduce)");
const same = (a, b) => a.toLowerCase() === b.toLowerCase();

export const placeOf = (hit) => (hit.channel === "1" ? hit.recording : `${hit.recording}, channel ${hit.channel}`);
export const isFuzzy = (hit) => !hit.verbatim && !same(hit.matched, hit.term);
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

function row(hit, actions) {
  const { before, during, after, speaker, audio } = hit.context;
  const guess = during.join(" ");
  const choose = (event) => {
    if (!event.target.closest(".verdict") && getSelection().isCollapsed) actions.toggle(hit);
  };
  return h("li", { "data-key": keyOf(hit), class: hit.decision ? "accepted" : "rejected" },
    h("div", { class: "hit", tabindex: -1, onclick: choose },
      audio && h("button", { type: "button", class: "play", "aria-label": "Play or stop" }, icon("play"), icon("stop")),
      h("div", { class: "said" },
        h("p", { class: "words", dir: "auto" },
          before.join(" "), " ", h("mark", { class: isFuzzy(hit) ? "fuzzy" : null }, hit.matched || guess || "…"), " ", after.join(" ")),
        h("p", { class: "facts" },
          h("span", { class: "recording" }, placeOf(hit)),
          h("span", {}, clock(hit.start)),
          speaker && speaker !== hit.recording && h("span", { class: "speaker" }, `speaker ${speaker}`),
          isFuzzy(hit) && h("span", { class: "alike" }, "sounds alike"),
          !isFuzzy(hit) && guess && !same(guess, hit.matched) && h("span", {}, `best guess “${guess}”`))),
      h("div", { class: "score", title: `Confidence. The recogniser's own was ${hit.posterior.toFixed(2)}.` },
        hit.score.toFixed(2), h("span", { class: "meter" }, h("span", { style: { width: percent(hit.score) } }))),
      h("div", { class: "verdicts" }, markButton(hit, true, actions), markButton(hit, false, actions))));
}

export function showHits(results, query, actions) {
  const tops = new Map([...$("hits").children].map((old) => [old.dataset.key, old.offsetTop]));
  const rows = results.hits.map((hit) => row(hit, actions));
  const cut = results.hits.findIndex((hit) => !hit.decision);
  if (cut >= 0) rows[cut].prepend(h("p", { class: "cut" }, "Below the threshold"));
  fill($("hits"), rows);
  // Rows slide to their new ranks, so that the effect of a mark can be seen.
  const shifts = rows.map((one) => tops.get(one.dataset.key) - one.offsetTop);
  if (results.reranked && !calm.matches) {
    rows.forEach((one, at) => shifts[at] && one.animate({ translate: [`0 ${shifts[at]}px`, "0 0"] }, { duration: 280, easing: "ease-out" }));
  }

  const first = (query.page - 1) * PAGE;
  const more = results.complete ? "" : "+";
  $("range").textContent = `${first + 1}–${first + rows.length} of ${results.total.toLocaleString("en")}${more}`;
  $("previous").disabled = query.page === 1;
  $("next").disabled = results.complete && first + rows.length >= results.total;
  $("pages").hidden = $("previous").disabled && $("next").disabled;
}

export function showSummary({ accepted, total, complete, histogram, marks }) {
  const figure = (count) => count.toLocaleString("en") + (complete || count < total ? "" : "+");
  fill($("summary"),
    h("strong", {}, `${figure(accepted)} accepted`),
    ` of ${figure(total)} ${total === 1 ? "hit" : "hits"}`,
    marks > 0 && h("span", { class: "tag" }, `ranked with ${counted(marks, "mark")}`));
  const height = (count) => percent(Math.log1p(count) / Math.log1p(Math.max(...histogram, 1)));
  fill($("histogram"), histogram.map((count) => h("span", { style: { height: height(count) } })));
  showThreshold();
}

export function showThreshold() {
  const threshold = Number($("threshold").value);
  const bars = [...$("histogram").children];
  $("threshold-value").textContent = threshold.toFixed(2);
  $("threshold").style.setProperty("--at", percent(threshold));
  bars.forEach((bar, at) => bar.classList.toggle("above", (at + 0.5) / bars.length >= threshold));
}
