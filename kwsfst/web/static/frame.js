// What the search page and a recording's page share: the masthead, menus, links and keys.
import { $, icon, toast } from "./dom.js";

const openMenus = () => [...document.querySelectorAll(".menu[open]")];

const showKeys = () => $("keys").showModal();

export async function copyLink() {
  try {
    await navigator.clipboard.writeText(location.href);
    toast("Link copied");
  } catch {
    toast("Copy the address from the browser's bar to share this.");
  }
}

// `actionOf` gives the action for a key, if it has one. Keys that belong to the focused control are left to it.
export function listenForKeys(actionOf) {
  document.addEventListener("keydown", (event) => {
    const { target } = event;
    const key = event.key?.toLowerCase() ?? "";
    const typedWithAltGr = event.getModifierState?.("AltGraph");
    if (((event.ctrlKey || event.altKey) && !typedWithAltGr) || event.metaKey || event.isComposing || $("keys").open) return;
    if (key === "escape" && openMenus().length) {
      for (const menu of openMenus()) {
        menu.open = false;
        menu.firstElementChild.focus();
      }
      return;
    }
    if (target.matches("select, input:not([type=radio], [type=range], [type=checkbox])")) return key === "escape" && target.blur();
    if (target.matches("input") && key.startsWith("arrow")) return;
    if (target.matches("input:not([type=range]), button, summary") && key === " ") return;
    if (target.matches("input, button, a, summary") && key === "enter") return;
    const action = key === "?" ? showKeys : actionOf(key);
    if (!action) return;
    event.preventDefault();
    if (!(event.repeat && /^[ynucl ]$/.test(key))) action(event);
  });
}

export function onChoice(menu, act) {
  menu.onclick = ({ target }) => {
    const format = target.closest("[data-format]")?.dataset.format;
    if (!format) return;
    menu.open = false;
    menu.firstElementChild.focus();
    act(format);
  };
}

for (const element of document.querySelectorAll("[data-icon]")) element.prepend(...element.dataset.icon.split(" ").map(icon));
$("show-keys").onclick = showKeys;
$("keys").onclick = ({ target, offsetX, offsetY }) => {
  const outside = offsetX < 0 || offsetY < 0 || offsetX > target.offsetWidth || offsetY > target.offsetHeight;
  if (target === $("keys") && outside) target.close();
};
$("theme").onclick = () => {
  const root = document.documentElement;
  const dark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.dataset.theme = dark ? "light" : "dark";
  localStorage.setItem("theme", root.dataset.theme);
};
document.addEventListener("click", ({ target }) => {
  for (const menu of openMenus()) menu.open = menu.contains(target);
});
