// Query strings. A recording may be named after a file whose name is not UTF-8. The server sends each stray byte of
// it as a lone surrogate, which URLSearchParams would lose.

const STRAY = /([\udc80-\udcff])/u;
const CHARACTER = /%[cd][\da-f]%[89ab][\da-f]|%e[\da-f](%[89ab][\da-f]){2}|%f[\da-f](%[89ab][\da-f]){3}|%[\da-f]{2}/gi;

const escaped = (text) =>
  `${text}`.split(STRAY).map((part, at) =>
    at % 2 ? `%${(part.charCodeAt(0) & 0xff).toString(16)}` : `${new URLSearchParams({ "": part })}`.slice(1)).join("");

function character(bytes) {
  try {
    return decodeURIComponent(bytes);
  } catch {
    return bytes.replace(/%(..)/g, (_, byte) => String.fromCharCode(0xdc00 + parseInt(byte, 16)));
  }
}

// An empty value is left out, and a list gives its name once for each item.
export function withQuery(path, parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, value]) =>
    [value].flat().filter((item) => item !== "").map((item) => `${name}=${escaped(item)}`));
  return pairs.length ? `${path}?${pairs.join("&")}` : path;
}

// The values that the page's own address gives for a name.
export const given = (name) =>
  location.search.slice(1).split("&").filter((pair) => pair.startsWith(`${name}=`))
    .map((pair) => pair.slice(name.length + 1).replaceAll("+", " ").replace(CHARACTER, character));

export const isOn = (value) => (/^(true|1|yes|on)$/i.test(value) ? "true" : "");

export const seconds = (time) => time && time.replace(",", ".").split(":").reduce((sum, part) => 60 * sum + Number(part), 0);

// Terms between commas. A comma inside a number divides nothing.
export const termsOf = (text) => text.split(/(?<!\d),|,(?!\d)/).map((term) => term.trim()).filter(Boolean);
