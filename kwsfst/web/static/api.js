// Calls to the server. The token goes in a header and never in a cookie, so no other site can borrow it.
import { withQuery } from "./address.js";
import { h, lastingToast, sentence, toast } from "./dom.js";

let token = "";
try {
  token = localStorage.getItem("token") ?? "";
} catch {
  // Storage is blocked, so the token lasts as long as the page.
}

export function useToken(given) {
  token = given.replace(/[^!-~]/g, "");
  try {
    localStorage.setItem("token", token);
  } catch {
    // As above.
  }
}

function takeTokenFromAddress() {
  if (!location.hash.startsWith("#token=")) return;
  useToken(new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token"));
  history.replaceState(null, "", location.pathname + location.search);
}
takeTokenFromAddress();

export async function request(path, parameters = {}, options = {}) {
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  let response;
  try {
    response = await fetch(withQuery(path, parameters), { ...options, headers });
  } catch (error) {
    throw error.name === "AbortError" ? error : new Error("The server is not answering. Check that it is still running.");
  }
  if (response.ok) return response;
  const { detail = `The server failed, with status ${response.status}.` } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(sentence(detail)), { status: response.status });
}

export const get = async (path, parameters, signal) => (await request(path, parameters, { signal })).json();

export const post = (path, body) =>
  request(path, {}, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

// Clips take a while to cut, so the wait is shown and can be given up.
export async function download(path, parameters) {
  const wait = new AbortController();
  lastingToast("Making the file…", h("button", { type: "button", onclick: () => wait.abort() }, "Cancel"));
  try {
    const response = await request(path, parameters, { signal: wait.signal });
    const name = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
    const link = h("a", { download: name, href: URL.createObjectURL(await response.blob()) });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
    toast(`Saved ${name}`);
  } catch (error) {
    toast(wait.signal.aborted ? "Cancelled" : error.message);
  }
}
