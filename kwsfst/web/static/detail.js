// The selected hit: its waveform, the words that competed for it, and its recording's other hits.
import { get } from "./api.js";
import { $, chance, clock, counted, fill, h, icon, percent, svg } from "./dom.js";
import * as player from "./player.js";
import { keyOf, parameters, recordingLink } from "./query.js";
import { isFuzzy, isLikely, markButton, placeOf } from "./results.js";

const BARS = 130;

let pending = new AbortController();
let shown = null;

player.events.addEventListener("time", ({ detail: time }) => {
  if (shown) shown.playhead.style.left = shown.at(time);
});

function bars(clip, hit, span) {
  const step = ((span.end - span.start) / (clip.end - clip.start)) * (clip.samples.length / BARS);
  const peaks = Array.from({ length: BARS }, (_, bar) =>
    clip.samples.subarray(bar * step, (bar + 1) * step).reduce((peak, sample) => Math.max(peak, Math.abs(sample)), 0));
  const loudest = Math.max(...peaks, 300);
  const paths = { inside: "", outside: "" };
  peaks.forEach((peak, bar) => {
    const time = span.start + ((bar + 0.5) / BARS) * (span.end - span.start);
    const half = Math.max(44 * (peak / loudest) ** 0.8, 0.6);
    paths[hit.start <= time && time <= hit.end ? "inside" : "outside"] += `M${bar + 0.5} ${50 - half}V${50 + half}`;
  });
  return svg("svg", { viewBox: `0 0 ${BARS} 100`, preserveAspectRatio: "none", role: "img", "aria-label": "Waveform" },
    Object.entries(paths).map(([name, d]) => svg("path", { class: name, d })));
}

function competitors(slots, hit) {
  const matched = new Set(hit.matched.toLowerCase().split(" "));
  const entry = ({ word, posterior }) =>
    h("li", { class: matched.has(word.toLowerCase()) && word ? "matched" : null, title: word },
      h("span", { class: "share", style: { width: percent(posterior) } }),
      word ? h("bdi", {}, word) : h("i", {}, "silence"),
      h("small", {}, posterior < 0.005 ? "<1%" : `${Math.round(100 * posterior)}%`));
  return slots.map((slot) => h("ol", {}, slot.map(entry)));
}

function timeline({ duration, hits, right }, hit, query, actions) {
  const pin = (other, at) => {
    const label = `${clock(other.start)}, probability ${chance(other.probability)}`;
    const context = { ...hit.context, right: right[at] };
    return h("button", {
      type: "button",
      class: isLikely(other, query) ? "accepted" : "rejected",
      "aria-current": keyOf(other) === keyOf(hit),
      "aria-label": label,
      title: label,
      tabindex: at < 10 ? 0 : -1,
      style: { left: percent((other.start + other.end) / 2 / duration), height: percent(0.3 + 0.7 * other.probability) },
      onclick: () => actions.toggle({ ...other, context, verbatim: hit.verbatim }),
    });
  };
  return [
    h("div", { class: "timeline" }, hits.map(pin).reverse()),
    h("p", { class: "scale" }, h("span", {}, "0:00"), h("span", {}, counted(hits.length, "hit")), h("span", {}, clock(duration, 0))),
  ];
}

function build(hit, actions, signal) {
  const span = player.windowOf(hit);
  const share = (time) => (time - span.start) / (span.end - span.start);
  const extent = ({ start, end }) => ({ left: percent(share(start)), right: percent(1 - share(end)) });
  const seek = (event) => {
    const { left, width } = wave.getBoundingClientRect();
    actions.play(hit, span.start + ((event.clientX - left) / width) * (span.end - span.start));
  };
  const playhead = h("span", { class: "playhead" });
  const wave = h("div", { class: "wave", onclick: seek }, h("span", { class: "region", style: extent(hit) }), playhead);
  const track = h("div", { class: "track" });
  const slots = h("div", { class: "slots" });
  const rivals = h("section", { hidden: "" }, h("h3", {}, "Competing words"), slots);
  const silent = (why) => wave.replaceWith(h("p", { class: "silent" }, why));
  const parts = { head: h("header"), controls: h("div", { class: "controls" }), onward: h("div", { class: "controls onward" }), places: h("div", { class: "places" }) };
  const only = h("button", { type: "button", class: "link", onclick: () => actions.search({ recording: hit.recording }) }, "Search only here");
  fill($("detail"), parts.head, wave, track, parts.controls, parts.onward,
    h("section", {}, h("h3", {}, "In this recording", only), parts.places),
    rivals);

  if (!hit.context.audio) silent("This recording was indexed without audio.");
  else player.clipOf(hit).then((clip) => wave.append(bars(clip, hit, span)), (error) => silent(error.message));
  get("api/words", { utterance: hit.utterance, start: hit.start, end: hit.end, keep: hit.matched }, signal).then(
    ({ best, competing }) => {
      const inView = best.filter(({ start, end }) => share((start + end) / 2) > 0.02 && share((start + end) / 2) < 0.98);
      fill(track, inView.map((word) => h("span", { style: extent(word), title: word.word }, word.word)));
      for (const cramped of [...track.children].filter((word) => word.scrollWidth > word.clientWidth)) {
        const size = (11 * cramped.clientWidth) / cramped.scrollWidth;
        Object.assign(cramped.style, size >= 8 ? { fontSize: `${size}px` } : { color: "transparent" });
      }
      fill(slots, competitors(competing, hit));
      // A plain transcript has only one word in each place.
      rivals.hidden = competing.every((slot) => slot.length < 2);
    },
    (error) => signal.aborted || rivals.replaceWith(h("p", { class: "scale" }, error.message)));
  return { key: keyOf(hit) + hit.term, playhead, at: (time) => percent(share(time)), ...parts };
}

export function showDetail(hit, query, actions) {
  if (shown?.key !== keyOf(hit) + hit.term) {
    pending.abort();
    pending = new AbortController();
    shown = build(hit, actions, pending.signal);
  }
  const { head, controls, onward, places } = shown;
  fill(head,
    h("h2", { dir: "auto" }, isFuzzy(hit) ? [hit.phrase ?? hit.term, h("span", {}, " heard as "), hit.matched] : hit.matched),
    h("p", {}, `${placeOf(hit)} · ${clock(hit.start, 2)} to ${clock(hit.end, 2)}`));
  fill(controls,
    hit.context.audio && [
      h("button", { type: "button", class: "primary toggle", onclick: () => actions.toggle(hit) },
        icon("play"), icon("stop"), h("span", { class: "play-icon" }, "Play"), h("span", { class: "stop-icon" }, "Stop")),
      h("button", { type: "button", title: "Play the hit alone (H)", onclick: () => actions.playAlone(hit) }, "Hit only"),
    ],
    h("span", { class: "verdicts" }, markButton(hit, true, actions, true), markButton(hit, false, actions, true)));
  fill(onward,
    h("a", { class: "button", href: recordingLink(hit.recording, query, hit.start), title: "Read the recording from here (R)" }, icon("read"), "Read from here"),
    hit.context.audio && h("button", { type: "button", title: "Save the hit as a clip (C)", onclick: () => actions.saveClip(hit) }, icon("cut"), "Save clip"));
  const turn = (shown.turn = Symbol());
  get("api/timeline", { ...parameters(query), of: hit.recording }, pending.signal).then(
    (found) => shown.turn === turn && fill(places, timeline(found, hit, query, actions)),
    (error) => fill(places, h("p", { class: "scale" }, error.message)));
}
