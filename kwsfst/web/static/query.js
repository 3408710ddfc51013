// The search being shown. It lives in the address, so that it can be shared, and the form mirrors it.
import { given, isOn, seconds, termsOf, withQuery } from "./address.js";
import { $ } from "./dom.js";

export const PAGE = 20;
const FILTERS = { recording: "", speaker: "", start: "", end: "", pattern: "" };
export const NO_FILTERS = { ...FILTERS, where: [] };
const FIELDS = { q: "", exact: "", ...FILTERS, threshold: "0.5", show: "all", sort: "", also: "", without: "", within: "", by: "" };
const DEFAULTS = { ...FIELDS, view: "hits", page: "1", hit: "" };

export const keyOf = (hit) => `${hit.recording}:${hit.channel}@${hit.start}-${hit.end}`;

// Each of these inputs stands for a condition, such as "date>=2024", and holds its last part.
const conditionInputs = () => [...document.querySelectorAll("[data-where]")];

export function fromAddress() {
  const query = Object.fromEntries(Object.entries(DEFAULTS).map(([name, preset]) => [name, given(name)[0] || preset]));
  // Links from before there were probabilities.
  if (query.show === "accepted") query.show = "likely";
  return { ...query, exact: isOn(query.exact), pattern: isOn(query.pattern), where: given("where"), page: Math.max(parseInt(query.page) || 1, 1) };
}

export function toAddress(query, asNewEntry) {
  const changed = Object.entries(query).filter(([name, value]) => `${value}` !== DEFAULTS[name]);
  const address = new URL(withQuery(location.pathname, Object.fromEntries(changed)), location.href).href;
  if (address !== location.href) history[asNewEntry ? "pushState" : "replaceState"](null, "", address);
  document.title = query.q ? `${query.q} · kwsfst` : "kwsfst";
}

export function fromForm() {
  const valueOf = (field) => (field.type === "checkbox" && !field.checked ? "" : field.value.trim());
  const where = conditionInputs().filter(valueOf).map((input) => input.dataset.where + valueOf(input));
  return { ...Object.fromEntries(Object.keys(FIELDS).map((name) => [name, valueOf($("query").elements[name])])), where };
}

export function toForm(query) {
  const set = (field, value) => field.value.trim() === value || (field.value = value);
  for (const name of Object.keys(FIELDS)) {
    const field = $("query").elements[name];
    if (field.type === "checkbox") field.checked = Boolean(query[name]);
    else if (name === "exact") field[query.exact ? 1 : 0].checked = true;
    else set(field, query[name]);
  }
  for (const input of conditionInputs()) {
    const { where } = input.dataset;
    set(input, query.where.find((condition) => condition.startsWith(where))?.slice(where.length) ?? "");
  }
  const filters = Object.keys(FILTERS).filter((name) => query[name]).length + query.where.length;
  Object.assign($("filter-count"), { textContent: filters, hidden: !filters });
}

export const isFiltered = (query) => Boolean(query.recording || query.speaker || query.start || query.end || query.where.length);

// What every route that searches is told.
export const scope = ({ q, exact, pattern, recording, speaker, start, end, where }) =>
  ({ q, exact, pattern, recording, speaker, where, start: seconds(start), end: seconds(end), feedback: true });

export const parameters = (query) => ({ ...scope(query), likely: query.threshold, show: query.show, sort: query.sort || "probability" });

export const question = (query) =>
  ({ ...scope(query), q: [query.q, ...termsOf(query.also)], without: termsOf(query.without), within: query.also && query.within });

export function recordingLink(id, { q, also, view, exact, pattern, threshold }, t = "") {
  const terms = q && view === "recordings" ? [q, ...termsOf(also)] : q;
  return withQuery("recording", { id, t, q: terms, exact, pattern, threshold: threshold === "0.5" ? "" : threshold });
}
