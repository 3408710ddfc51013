// The search being shown. It lives in the address, so that it can be shared, and the form mirrors it.
import { $ } from "./dom.js";

export const PAGE = 20;
export const NO_FILTERS = { recording: "", speaker: "", start: "", end: "", pattern: "" };
const FIELDS = { q: "", exact: "", ...NO_FILTERS, threshold: "0.5", show: "all" };
const DEFAULTS = { ...FIELDS, page: "1", hit: "" };

export const keyOf = (hit) => `${hit.recording}:${hit.channel}@${hit.start}-${hit.end}`;

export function fromAddress() {
  const given = new URLSearchParams(location.search);
  const query = Object.fromEntries(Object.entries(DEFAULTS).map(([name, preset]) => [name, given.get(name) || preset]));
  for (const name of ["exact", "pattern"]) query[name] = /^(true|1|yes|on)$/i.test(query[name]) ? "true" : "";
  return { ...query, page: Math.max(parseInt(query.page) || 1, 1) };
}

export function toAddress(query, asNewEntry) {
  const search = new URLSearchParams(Object.entries(query).filter(([name, value]) => `${value}` !== DEFAULTS[name]));
  const address = new URL(`${search}` ? `?${search}` : location.pathname, location.href).href;
  if (address !== location.href) history[asNewEntry ? "pushState" : "replaceState"](null, "", address);
  document.title = query.q ? `${query.q} · kwsfst` : "kwsfst";
}

export function fromForm() {
  const values = new FormData($("query"));
  return Object.fromEntries(Object.keys(FIELDS).map((name) => [name, (values.get(name) ?? "").trim()]));
}

export function toForm(query) {
  for (const name of Object.keys(FIELDS)) {
    const field = $("query").elements[name];
    if (field.type === "checkbox") field.checked = Boolean(query[name]);
    else if (name === "exact") field[query.exact ? 1 : 0].checked = true;
    else if (field.value.trim() !== query[name]) field.value = query[name];
  }
  const filters = Object.keys(NO_FILTERS).filter((name) => query[name]).length;
  Object.assign($("filter-count"), { textContent: filters, hidden: !filters });
}

const seconds = (time) => time && time.replace(",", ".").split(":").reduce((sum, part) => 60 * sum + Number(part), 0);

export function parameters({ page, hit, start, end, ...rest }) {
  return { ...rest, start: seconds(start), end: seconds(end), feedback: true };
}
