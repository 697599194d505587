// Keeps a page up to date, changes its view and sends its forms, all without loading it anew.
// The pages also work without this script.
"use strict";

const ANSWER_MS = 20000;
const TYPING_MS = 150;
const SECOND_TAP_MS = 2500;
const drafts = new WeakSet();
let timer;
let latestRequest = 0;
let hasNewView = false;
let anchor = "";
let lastTap = null;
let shownRange = rangeAsked();

function schedule(delayMs) {
  clearTimeout(timer);
  timer = setTimeout(renew, delayMs);
}

async function renew() {
  clearTimeout(timer);
  const request = ++latestRequest;
  const periodMs = () => 1000 * document.body.dataset.refreshS;
  // A page that does not renew itself is a report, which may take minutes.
  const answer = await fetchPage(location.pathname + location.search, {}, periodMs() ? ANSWER_MS : 7 * ANSWER_MS);
  if (request !== latestRequest) return;
  document.documentElement.classList.remove("loading");
  if (!answer) markStale("unreachable");
  else if (answer.page.getElementById("signing-in")) markStale("signed-out");
  else show(answer.page);
  if (periodMs() || hasNewView) schedule(periodMs() || ANSWER_MS);
}

// Null if there is no answer, or if it is a proxy's error or login page.
async function fetchPage(path, options, patienceMs) {
  try {
    const headers = { Accept: "text/html" };
    const signal = AbortSignal.timeout(patienceMs);
    const response = await fetch(location.origin + path, { ...options, headers, signal });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    return page.getElementById("unreachable") ? { page, ok: response.ok } : null;
  } catch {
    return null;
  }
}

function markStale(notice) {
  const shown = document.getElementById(notice) ?? document.getElementById("unreachable");
  for (const each of document.querySelectorAll("#unreachable, #signed-out")) each.hidden = each !== shown;
  for (const each of document.querySelectorAll("[data-fresh]")) each.textContent = "unknown";
  document.body.classList.add("stale");
  document.title = `Stale · ${document.title.replace(/^Stale · /, "").replace(": ok · ", ": unknown · ")}`;
}

function show(page) {
  const focused = document.activeElement;
  document.title = page.title;
  morph(document.body, page.body);
  if (focused.isConnected) focused.focus?.({ preventScroll: true });
  if (hasNewView) {
    for (const form of document.querySelectorAll("form:not([method=post])")) {
      if (!(form.hasAttribute("data-instant") && form.contains(focused))) form.reset();
    }
    // A filter or a comparison leaves the range alone, and so what was typed about it.
    const isMoved = shownRange !== (shownRange = rangeAsked());
    for (const each of document.querySelectorAll("[data-follows]")) {
      if (!isMoved && drafts.has(each.form)) continue;
      each.value = each.defaultValue ?? each.querySelector("[selected]")?.value ?? each.value;
    }
    document.getElementById(anchor)?.scrollIntoView();
  }
  document.dispatchEvent(new Event("renewed"));
  [hasNewView, anchor] = [false, ""];
}

function rangeAsked() {
  const query = new URLSearchParams(location.search);
  return ["range", "start", "end", "on"].map((key) => query.get(key) ?? "").join();
}

// Changes only what differs, so that the focus, a selection, typed text and open details all stay.
// What has data-own belongs to the scripts.
function morph(node, fresh) {
  if (node.isEqualNode(fresh) || node.hasAttribute?.("data-own")) return;
  if (node.nodeType !== Node.ELEMENT_NODE) return morphText(node, fresh.data);
  const isReaders = (name) => ["open", "aria-busy"].includes(name) || (name === "value" && node === document.activeElement && !hasNewView);
  for (const name of new Set([...node.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (isReaders(name) || value === node.getAttribute(name)) continue;
    if (value === null) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  const unused = new Map();
  for (const child of node.childNodes) {
    if (!unused.has(keyOf(child))) unused.set(keyOf(child), []);
    unused.get(keyOf(child)).push(child);
  }
  const wanted = [...fresh.childNodes].map((child) => {
    const old = unused.get(keyOf(child))?.shift();
    if (old) morph(old, child);
    return old ?? child;
  });
  const kept = new Set([...unused.values()].flat());
  for (const child of kept) if (!holdsDraft(child)) child.remove();
  let next = node.firstChild;
  for (const child of wanted) {
    while (kept.has(next)) next = next.nextSibling;
    if (child === next) next = next.nextSibling;
    else node.insertBefore(child, next);
  }
}

function morphText(node, text) {
  let same = 0;
  while (same < text.length && text[same] === node.data[same]) same++;
  node.replaceData(same, node.length - same, text.slice(same));
}

function keyOf(node) {
  return `${node.nodeName} ${node.getAttribute?.("id") ?? node.hasAttribute?.("data-own")}`;
}

function holdsDraft(node) {
  const forms = [node, ...(node.querySelectorAll?.("form") ?? [])];
  return forms.some((each) => drafts.has(each));
}

// Shows another view of this page. The address then holds it.
function go(url, { replace = false, delayMs = 0 } = {}) {
  history[replace ? "replaceState" : "pushState"](null, "", url.origin + url.pathname + url.search);
  viewChanged(url.hash.slice(1), delayMs);
}

function viewChanged(newAnchor, delayMs) {
  [hasNewView, anchor] = [true, newAnchor];
  latestRequest++;
  document.documentElement.classList.add("loading");
  schedule(delayMs);
}

function addressOf(form) {
  const url = new URL(form.getAttribute("action"), location);
  url.search = new URLSearchParams([...new FormData(form)].filter(([, value]) => value));
  return url;
}

async function send(form) {
  if (form.hasAttribute("aria-busy")) return;
  form.setAttribute("aria-busy", "true");
  const body = new URLSearchParams(new FormData(form));
  const answer = await fetchPage(form.getAttribute("action"), { method: "POST", body }, ANSWER_MS);
  const hadFocus = form.contains(document.activeElement);
  tell(answer?.page.getElementById("outcome"));
  if (answer?.ok) {
    drafts.delete(form);
    sessionStorage.removeItem(draftKey(form));
    form.reset();
    form.elements.once.value += "+";
    form.closest("details")?.removeAttribute("open");
    if (hadFocus) document.querySelector("#toast > *").focus({ preventScroll: true });
  }
  await renew();
  form.removeAttribute("aria-busy");
}

function tell(outcome) {
  if (!outcome) {
    outcome = Object.assign(document.createElement("div"), { className: "notice done alarm" });
    outcome.append("The server did not answer, so this may not have been done. It is safe to send it again.");
  }
  const close = Object.assign(document.createElement("button"), { textContent: "Close" });
  close.addEventListener("click", () => outcome.remove());
  outcome.tabIndex = -1;
  outcome.append(close);
  document.getElementById("toast").replaceChildren(outcome);
}

// The second tap of two may land on another button, which has just moved under the finger.
function isSecondTap(button, { detail, clientX, clientY, timeStamp }) {
  const isNear = lastTap && Math.hypot(clientX - lastTap.clientX, clientY - lastTap.clientY) < 24;
  if (detail > 1 || (isNear && button !== lastTap.button && timeStamp - lastTap.timeStamp < SECOND_TAP_MS)) return true;
  lastTap = { button, clientX, clientY, timeStamp };
  return false;
}

document.addEventListener("click", (event) => {
  const button = event.detail && event.target.closest("form[data-acts] button");
  if (button && isSecondTap(button, event)) event.preventDefault();
  const link = event.target.closest("a[href]:not([target])");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  const url = new URL(link.getAttribute("href"), location);
  const isJump = url.hash && url.search === location.search;
  if (url.origin + url.pathname !== location.origin + location.pathname || isJump) return;
  if (document.getElementById("signing-in")) return;
  event.preventDefault();
  go(url);
});

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.hasAttribute("data-acts")) send(form);
  else if (form.getAttribute("method") === "post") return;
  else go(addressOf(form));
  event.preventDefault();
});

document.addEventListener("input", ({ target: { form } }) => {
  lastTap = null;
  if (form?.hasAttribute("data-instant")) go(addressOf(form), { replace: true, delayMs: TYPING_MS });
  else if (form) keepAsDraft(form);
});

// Once one field is edited, a renewal changes none. A browser keeps a value that has been set.
function keepAsDraft(form) {
  for (const each of form.querySelectorAll("input:not([type], :focus)")) each.value += "";
  if (!form.hasAttribute("data-acts")) return;
  drafts.add(form);
  sessionStorage.setItem(draftKey(form), JSON.stringify(fieldsOf(form).map((each) => each.value)));
}

// A draft also outlasts a visit to another page, such as that of the sign-in.
function restoreDrafts() {
  for (const form of document.querySelectorAll("form[data-acts]")) {
    const values = JSON.parse(sessionStorage.getItem(draftKey(form)));
    if (values?.length !== fieldsOf(form).length || !fieldsOf(form).length) continue;
    fieldsOf(form).forEach((each, at) => (each.value = values[at]));
    form.closest("details")?.setAttribute("open", "");
    drafts.add(form);
  }
}

function fieldsOf(form) {
  return [...form.querySelectorAll("input:not([type]), select")];
}

function draftKey(form) {
  const user = document.querySelector("#account span")?.textContent;
  form.draftKey ??= JSON.stringify([user, location.pathname, form.elements.station?.value, form.getAttribute("id")]);
  return form.draftKey;
}

restoreDrafts();

addEventListener("popstate", () => viewChanged("", 0));

if (Number(document.body.dataset.refreshS)) {
  // A phone stops the timers of a page that is out of sight.
  document.addEventListener("visibilitychange", () => document.hidden || schedule(0));
  schedule(1000 * document.body.dataset.refreshS);
}
