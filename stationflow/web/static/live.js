// Renews the parts of a page that are marked data-live, and applies filters as they are typed.
// The pages also work without it.
"use strict";

const periodMs = 1000 * document.body.dataset.refreshS;
const ANSWER_MS = 20000;
const TYPING_MS = 150;
let timer;
let latestRequest = 0;

function schedule(delayMs) {
  clearTimeout(timer);
  timer = setTimeout(renew, delayMs);
}

async function renew() {
  const request = ++latestRequest;
  const page = await fetchPage();
  if (request !== latestRequest) return;
  document.getElementById("unreachable").hidden = Boolean(page);
  if (page) {
    show(page);
  } else if (!document.body.classList.contains("stale")) {
    document.body.classList.add("stale");
    document.title = `Stale · ${document.title}`;
  }
  schedule(periodMs);
}

// Null if there is no answer, or if it is a proxy's error or login page.
async function fetchPage() {
  try {
    const url = location.origin + location.pathname + location.search;
    const response = await fetch(url, { signal: AbortSignal.timeout(ANSWER_MS) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    return page.getElementById("unreachable") ? page : null;
  } catch {
    return null;
  }
}

function liveParts(page) {
  return [...page.querySelectorAll("[data-live]")];
}

function show(page) {
  const [parts, fresh] = [liveParts(document), liveParts(page)];
  document.title = page.title;
  document.body.className = page.body.className;
  if (parts.map((part) => part.id).join() !== fresh.map((part) => part.id).join()) {
    document.body.replaceChildren(...page.body.children);
    return;
  }
  parts.forEach((part, index) => {
    if (!isBeingEdited(part)) replace(part, fresh[index]);
  });
}

function isBeingEdited(part) {
  const inputs = [...part.querySelectorAll("input")];
  return inputs.some((input) => input === document.activeElement || input.dataset.edited);
}

// Keeps what the reader has unfolded, and the keyboard's place.
function replace(part, fresh) {
  const unfolded = [...part.querySelectorAll("details[open]")].map((each) => each.dataset.key);
  for (const details of fresh.querySelectorAll("details")) {
    details.open = unfolded.includes(details.dataset.key);
  }
  if (part.isEqualNode(fresh)) return;
  const focused = part.contains(document.activeElement) && identity(document.activeElement);
  part.replaceWith(fresh);
  const controls = focused ? [...fresh.querySelectorAll("a, summary, button")] : [];
  controls.find((each) => identity(each) === focused)?.focus({ preventScroll: true });
}

function identity(control) {
  return control.id || control.parentElement.dataset.key || control.textContent;
}

document.addEventListener("input", ({ target }) => {
  target.dataset.edited = "yes";
  if (!target.form?.hasAttribute("data-instant")) return;
  const given = [...new FormData(target.form)].filter(([, value]) => value);
  const query = String(new URLSearchParams(given));
  history.replaceState(null, "", location.pathname + (query && `?${query}`));
  schedule(TYPING_MS);
});

if (periodMs) {
  // A phone stops the timers of a page that is out of sight.
  document.addEventListener("visibilitychange", () => document.hidden || schedule(0));
  schedule(periodMs);
}
