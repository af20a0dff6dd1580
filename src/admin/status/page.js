"use strict";

// Fetches the page again each second. The token lives in this tab's memory and nowhere else.
const EVERY_MS = 1000;
const PATIENCE_MS = 3000;
const [form, field, forget, trouble] =
  ["form", "input", "#forget", "#trouble"].map((name) => document.querySelector(name));
let token = "";
let lastHeard = new Date();

function complain(text) {
  trouble.textContent = text;
  trouble.hidden = !text;
}

function useToken(text) {
  token = text;
  field.value = "";
  form.hidden = Boolean(token);
  forget.hidden = !token;
}

async function refresh() {
  const used = token;
  const headers = used ? { Authorization: `Bearer ${used}` } : {};
  const response = await fetch(".", { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 401 && used) {
    useToken("");
    field.setCustomValidity("That is not the token.");
    field.reportValidity();
    return;
  }
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  lastHeard = new Date();
  document.title = `sosedge: ${page.querySelector("h1 span").textContent}`;
  // Someone who is copying a number must not have it taken away.
  const main = document.querySelector("main");
  const selection = getSelection();
  const isPaused = !selection.isCollapsed && main.contains(selection.anchorNode);
  if (used === token && !isPaused) main.replaceWith(page.querySelector("main"));
  document.body.classList.remove("stale");
  complain(isPaused ? "Paused while text is selected." : "");
}

async function keepFresh() {
  try {
    await refresh();
  } catch {
    document.title = "sosedge: no answer";
    document.body.classList.add("stale");
    complain(`The edge does not answer. These figures are from ${lastHeard.toLocaleTimeString()}.`);
  }
  setTimeout(keepFresh, EVERY_MS);
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold every character, and no token has the others.
  useToken(field.value.trim().replace(/[^!-~]/g, "?"));
});
field.addEventListener("input", () => field.setCustomValidity(""));
forget.addEventListener("click", () => location.reload());
useToken("");
setTimeout(keepFresh, EVERY_MS);
