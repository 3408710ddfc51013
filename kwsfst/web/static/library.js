// Lists of recordings, a term's counts, and the progress of the watched folder.
import { $, chance, clock, counted, fill, h, meter, percent } from "./dom.js";
import { PAGE, recordingLink } from "./query.js";

const FIELDS_SHOWN = 6;
const MONTH = new Intl.DateTimeFormat("en", { month: "short", year: "numeric", timeZone: "UTC" });

const figure = (count) => count > 0 && count < 0.05 ? "<0.1" : count.toLocaleString("en", { maximumFractionDigits: count < 10 ? 1 : 0 });
const option = (value, label) => h("option", { value }, label);

export function facts({ date, duration, fields }, most = 3) {
  const own = Object.entries(fields).filter(([name]) => name !== "title" && name !== "date").slice(0, most);
  return [
    date && h("span", {}, date),
    h("span", {}, clock(duration, 0)),
    own.map(([name, value]) => h("span", { class: "field", title: value }, `${name}: `, h("bdi", {}, value))),
  ];
}

export function showPages(page, shown, total, complete = true) {
  const first = (page - 1) * PAGE;
  $("range").textContent = `${first + 1}–${first + shown} of ${total.toLocaleString("en")}${complete ? "" : "+"}`;
  $("previous").disabled = page === 1;
  $("next").disabled = complete && first + shown >= total;
  $("pages").hidden = $("previous").disabled && $("next").disabled;
}

export function showRecordings({ recordings, total, likely }, query) {
  const row = (recording) => {
    const { name, title, probability, counts, start } = recording;
    const mentions = ([term, count]) => h("span", { class: "mentions" }, h("bdi", {}, term), ` × ${figure(count)}`);
    return h("li", { class: probability < 0.5 ? "rejected" : null },
      h("a", { class: "hit", href: recordingLink(name, query, start ?? "") },
        h("div", { class: "said" },
          h("p", { class: "title", dir: "auto" }, title || name),
          h("p", { class: "facts" }, facts(recording), Object.entries(counts ?? {}).map(mentions))),
        query.q && h("div", { class: "score", title: "The probability that this recording answers the question" },
          chance(probability), meter(probability))));
  };
  const rows = recordings.map(row);
  rows.find((one) => one.className)?.prepend(h("p", { class: "cut" }, likely ? "Less likely" : "Nearest guesses"));
  fill($("list"), rows.length ? rows : h("li", { class: "none" }, "No recording fits."));
  fill($("summary"), query.q
    ? [h("strong", {}, `${likely.toLocaleString("en")} likely`), ` of ${counted(total, "recording")}`]
    : h("strong", {}, counted(total, "recording")));
  showPages(query.page, rows.length, total);
}

export function showCounts({ by, counts }, query, actions) {
  const most = Math.max(...counts.map(({ expected }) => expected), 1);
  const narrowed = (group) => {
    const condition = by === "month" || by === "year" ? [`date>=${group}`, `date<=${group}`] : [`${by}=${group}`];
    const others = query.where.filter((old) => !condition.some((one) => old.startsWith(one.slice(0, -group.length))));
    return by === "recording" ? { recording: group } : { where: [...others, ...condition] };
  };
  const label = (group) => (by === "month" && /^\d{4}-\d\d$/.test(group) ? MONTH.format(new Date(group)) : group);
  const row = ({ group, title, expected }) =>
    h("li", {}, h("button", { type: "button", class: "tally", disabled: group ? null : "", onclick: () => actions.search({ ...narrowed(group), view: "hits" }) },
      h("bdi", {}, title || label(group) || `No ${by === "month" || by === "year" ? "date" : by}`),
      h("span", { class: "bar" }, h("span", { style: { width: percent(expected / most) } })),
      h("strong", {}, figure(expected))));
  const rows = counts.slice((query.page - 1) * PAGE, query.page * PAGE).map(row);
  fill($("list"), rows.length ? rows : h("li", { class: "none" }, "There is nothing to count."));
  const sum = counts.reduce((total, { expected }) => total + expected, 0);
  fill($("summary"), h("strong", {}, sum < 0.5 ? "Probably never said" : `Said about ${counted(Math.round(sum), "time")}`), sum >= 0.5 && ", adding up the hits' probabilities");
  showPages(query.page, rows.length, counts.length);
}

// The filters, orders and groupings that this index's fields allow.
export function showFields(fields) {
  const own = Object.keys(fields).filter((name) => name !== "title" && name !== "date").slice(0, FIELDS_SHOWN);
  const input = (label, where, attributes) => h("label", {}, label, h("input", { "data-where": where, placeholder: "Any", ...attributes }));
  const date = { placeholder: "YYYY-MM", pattern: String.raw`\s*\d{4}(-\d\d){0,2}\s*`, title: "A year, a month or a day, such as 2024-03-15" };
  fill($("fields"),
    fields.title && input("Title has", "title~"),
    fields.date && [input("Since", "date>=", date), input("Until", "date<=", date)],
    own.map((name, at) => [
      input(name, `${name}=`, { list: `values-${at}` }),
      h("datalist", { id: `values-${at}` }, fields[name].map((value) => h("option", { value }))),
    ]));
  fill($("sort"), option("", "Likeliest"), fields.date && [option("-date", "Newest first"), option("date", "Oldest first")],
    fields.title ? option("title", "By title") : option("recording", "By name"), own.map((name) => option(name, `By ${name}`)));
  fill($("by"), fields.date ? [option("", "By month"), option("year", "By year"), option("recording", "By recording")] : option("", "By recording"),
    own.map((name) => option(name, `By ${name}`)));
}

export function showWatch(watch) {
  const { folder, busy, done, total, current, activity, fraction, waiting = [], failed = [], error } = watch ?? {};
  $("watch").hidden = !(busy || waiting.length || failed.length || error);
  $("watch").classList.toggle("at-work", Boolean(busy));
  $("watch-progress").hidden = !busy;
  $("watch-progress").value = total ? (done + (fraction ?? 0)) / total : 0;
  fill($("watch-state"),
    error && h("span", { class: "fault" }, error),
    busy && [
      h("strong", {}, total ? `Indexing ${Math.min(done + 1, total).toLocaleString("en")} of ${counted(total, "file")}` : `Looking through ${folder}`),
      current && h("bdi", {}, current),
      activity && h("span", {}, activity, fraction ? ` ${Math.round(100 * fraction)}%` : ""),
    ],
    waiting.length > 0 && h("span", {}, `${counted(waiting.length, "file")} still being copied`));
  $("failed").hidden = !failed.length;
  $("failed-count").textContent = `${counted(failed.length, "file")} could not be read`;
  // A list that is being read or copied from is left alone.
  const listed = JSON.stringify(failed);
  if ($("failed").listed === listed) return;
  $("failed").listed = listed;
  fill($("failed-files"), failed.map(({ file, cause }) => h("li", {}, h("bdi", {}, file), " ", h("span", {}, cause))));
}
