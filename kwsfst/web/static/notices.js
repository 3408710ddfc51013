// What the page says when it has no hits to show.
import { useToken } from "./api.js";
import { $, counted, fill, h } from "./dom.js";
import { isFiltered, NO_FILTERS } from "./query.js";

function notice(kind, title, ...content) {
  $("notice").dataset.kind = kind;
  fill($("notice"), h("h1", { dir: "auto" }, title), content);
  $("notice").hidden = false;
  if ($("answer")) $("answer").hidden = true;
}

const choice = (label, onclick) => h("button", { type: "button", onclick }, label);
const choices = (lead, buttons) => buttons.some(Boolean) && h("p", { class: "choices" }, lead, buttons);

export function lengthOf(seconds) {
  if (seconds >= 3600) return `${(seconds / 3600).toLocaleString("en", { maximumFractionDigits: 1 })} hours`;
  return seconds >= 90 ? counted(Math.round(seconds / 60), "minute") : counted(Math.round(seconds), "second");
}

export function welcome(info, actions) {
  if (!info.utterances) {
    const how = info.watch ? ["Put recordings or transcripts in the folder ", h("code", {}, info.watch.folder), ". They"] : "Recordings";
    return notice("welcome", info.watch?.busy ? "Getting ready" : "The index is empty", h("p", {}, how, " appear here as soon as they are indexed."));
  }
  notice("welcome", `Search ${lengthOf(info.seconds)} of speech`,
    h("p", {}, `Type a word, a name or a phrase to find where it was said${info.audio ? ", then listen" : ""}. `,
      "Fuzzy search also finds words that the recogniser got wrong or never knew."),
    choices("Try", info.examples.map((q) => choice(q, () => actions.search({ q })))));
}

export function searching() {
  notice("searching", "Searching…", h("div", { class: "skeleton" }, h("span"), h("span"), h("span")));
}

export function nothingFound({ reason, suggestions = [] }, query, actions) {
  const filtered = isFiltered(query) || query.show !== "all";
  notice("nothing", ["No hits for “", h("bdi", {}, query.q), "”"],
    h("p", {}, reason),
    choices("", [
      filtered && choice("Clear the filters", () => actions.search({ ...NO_FILTERS, pattern: query.pattern, show: "all" })),
      query.exact && choice("Search by sound", () => actions.search({ exact: "" })),
    ]),
    choices("Did you mean", suggestions.map((q) => choice(q, () => actions.search({ q })))));
}

export function failure(error, retry, title) {
  if (error.status === 401) return askForToken(retry);
  // A pattern's error goes on to point at the fault, in lines that need fixed widths.
  const [cause, ...pointer] = error.message.split("\n");
  const refused = error.status >= 400 && error.status < 429;
  notice("failure", title ?? (refused ? "That cannot be searched" : "The search failed"),
    h("p", {}, cause), pointer.length > 0 && h("pre", {}, pointer.join("\n")),
    choices("", [!refused && choice("Try again", retry)]));
}

function askForToken(retry) {
  const again = Boolean($("token")?.value);
  const input = h("input", { id: "token", type: "password", "aria-label": "Token", placeholder: "Token", required: "" });
  const onsubmit = (event) => {
    event.preventDefault();
    useToken(input.value);
    retry();
  };
  notice("token", again ? "That is not the token" : "This server needs a token",
    h("p", {}, "Ask whoever started the server. This browser will remember it."),
    h("form", { class: "choices", onsubmit }, input, h("button", { class: "primary" }, "Unlock")));
  input.focus();
}
