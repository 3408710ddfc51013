// Building the page. Strings only ever become text nodes; the server's policy forbids parsing them as markup.

export const $ = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function filled(element, { style = {}, ...attributes }, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = value;
    else if (value !== null && value !== undefined) element.setAttribute(name, value);
  }
  Object.assign(element.style, style);
  element.append(...present(children));
  return element;
}

export const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const fill = (element, ...children) => element.replaceChildren(...present(children));

const ICONS = {
  search: "M14.5 9a5.5 5.5 0 1 1-11 0 5.5 5.5 0 0 1 11 0m-1.3 4.2L17 17",
  play: "M7 5v10l8-5z",
  stop: "M6.5 6.5h7v7h-7z",
  pause: "M6.5 5.5h1.5v9H6.5zM12 5.5h1.5v9H12z",
  right: "m4.5 10.5 3.5 3.5 7.5-8",
  wrong: "m5.5 5.5 9 9m0-9-9 9",
  up: "m5.5 12.5 4.5-5 4.5 5",
  down: "m5.5 7.5 4.5 5 4.5-5",
  back: "M16 10H4.5M9 5l-5 5 5 5",
  filter: "M3.5 6h13M6 10h8M8.5 14h3",
  download: "M10 3.5v9m-3.5-3.5 3.5 3.5 3.5-3.5M4 16h12",
  link: "m8 12 4-4M9 6l1.2-1.2a3.5 3.5 0 0 1 5 5L14 11m-3 3-1.2 1.2a3.5 3.5 0 0 1-5-5L6 9",
  read: "M4 5.5h12M4 10h12M4 14.5h7",
  cut: "M7.5 6a2 2 0 1 1-4 0 2 2 0 0 1 4 0m0 8a2 2 0 1 1-4 0 2 2 0 0 1 4 0M7.2 7.2l9.3 7.3m-9.3-1.7 9.3-7.3",
  theme: "M10 3.5a6.5 6.5 0 0 0 0 13 6.5 6.5 0 0 0 0-13v13m1.5-12.5v12M13 4.5v11m1.5-10v9",
};

export const icon = (name) => svg("svg", { class: `icon ${name}-icon`, viewBox: "0 0 20 20", "aria-hidden": true }, svg("path", { d: ICONS[name] }));

export const percent = (share) => `${(100 * Math.min(Math.max(share, 0), 1)).toFixed(2)}%`;

// Rounded down, so that no hit below the threshold seems to reach it.
export const chance = (probability) => (probability > 0 && probability < 0.01 ? "<1%" : `${Math.floor(100 * probability + 1e-3)}%`);

export const meter = (share) => h("span", { class: "meter" }, h("span", { style: { width: percent(share) } }));

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export function clock(seconds, decimals = 1) {
  const rounded = Number(seconds.toFixed(decimals));
  const minutes = Math.floor(rounded / 60);
  const rest = (rounded % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return minutes < 60 ? `${minutes}:${rest}` : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

let toastTimer;

// It stays until the next one.
export function lastingToast(...content) {
  fill($("toast"), ...content);
  clearTimeout(toastTimer);
}

export function toast(...content) {
  lastingToast(...content);
  toastTimer = setTimeout(() => fill($("toast")), 6000);
}
