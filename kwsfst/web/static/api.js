// Calls to the server. The token goes in a header and never in a cookie, so no other site can borrow it.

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
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value !== "")).toString();
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  let response;
  try {
    response = await fetch(query ? `${path}?${query}` : path, { ...options, headers });
  } catch (error) {
    throw error.name === "AbortError" ? error : new Error("The server is not answering. Check that it is still running.");
  }
  if (response.ok) return response;
  const { detail = `The server failed, with status ${response.status}.` } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(detail[0].toUpperCase() + detail.slice(1)), { status: response.status });
}

export const get = async (path, parameters, signal) => (await request(path, parameters, { signal })).json();

export const post = (path, body) =>
  request(path, {}, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

export async function download(path, parameters) {
  const response = await request(path, parameters);
  const link = document.createElement("a");
  link.download = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
