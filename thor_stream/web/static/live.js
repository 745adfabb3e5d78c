// What every view of the live page has: calls of the API, word of what they did, and the watch on the store.
"use strict";

const POLL_MS = 3000, PATIENCE_MS = 20000;
const READ_ONLY = Boolean(byId("read-only"));

function withQuery(path, parameters) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null && value !== ""));
  return query.size ? `${path}?${query}` : path;
}

async function request(address, options) {
  const answer = await fetch(address, options).catch(() => { throw new Error("The server does not answer."); });
  if (answer.ok) return answer;
  throw new Error((await answer.json().catch(() => ({}))).detail ?? `The server failed (${answer.status}). Its log says why.`);
}

const get = async (path, parameters = {}) => (await request(withQuery("/api" + path, parameters))).json();

// `body` is a file, or what is to be sent as JSON.
async function post(path, body = {}) {
  const sent = body instanceof Blob ? { body } : { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  return (await request("/api" + path, { method: "POST", ...sent })).json();
}

function tell(words, failed = false) {
  byId("told").className = failed ? "failed" : "";
  filled(byId("told"), words, element("button", { onclick: () => filled(byId("told")) }, "Dismiss"));
}

// One change at a time, so that a second key press cannot decide about an object that nobody has seen yet.
let isChanging = false;
async function changing(action) {
  if (isChanging) return;
  isChanging = true;
  const slow = setTimeout(() => tell("Working\u2026 A run that is saving its night goes first."), 1000);
  try {
    await action();
  } catch (error) {
    tell(prose(error.message), true);
  } finally {
    clearTimeout(slow);
    isChanging = false;
    if (byId("told").textContent.startsWith("Working")) filled(byId("told"));
  }
}

// Say what a change did, and offer to take it back.
function tellOf(change, afterUndo) {
  const onclick = () => changing(async () => {
    tellOf(await post(`/changes/${change.change_id}/undo`));
    await afterUndo();
  });
  tell([prose([change.summary, ...change.warnings].join(" ")), afterUndo && change.change_id && element("button", { onclick }, "Undo")]);
}

// Read a part of the page again, and say whether it changed. The server's templates have escaped its text.
async function refreshPart(part) {
  const html = await (await request(part.dataset.part, { signal: AbortSignal.timeout(PATIENCE_MS) })).text();
  if (html === part.shown) return false;
  const focused = part.contains(document.activeElement) && document.activeElement.id;
  part.innerHTML = part.shown = html;
  if (focused) byId(focused)?.focus({ preventScroll: true });
  return true;
}

const PLAIN_TITLE = document.title;
let heardAt = new Date();

async function watch() {
  try {
    await refreshPart(byId("attention"));
    const { summary, count, revision } = byId("attention").querySelector("[data-summary]").dataset;
    if (byId("news").textContent !== summary) byId("news").textContent = summary;
    document.title = (Number(count) ? `(${count}) ` : "") + PLAIN_TITLE;
    [heardAt, byId("silence").hidden] = [new Date(), true];
    if (revision !== watch.revision) dispatchEvent(new CustomEvent("revised", { detail: { first: !watch.revision } }));
    watch.revision = revision;
  } catch (error) {
    if (byId("silence").hidden) filled(byId("silence"), prose(error.message), ` What you see is of ${moment(heardAt.toISOString())} UTC.`).hidden = false;
  }
  byId("attention").classList.toggle("stale", !byId("silence").hidden);
  setTimeout(watch, POLL_MS);
}

byId("skip").onclick = () => byId("main").focus();
addEventListener("DOMContentLoaded", watch);
