// From a choice of objects to a batch, and on to the MPC's reply. The address holds the list, its page and the choice.
"use strict";

const OFFER_ROWS = 20, BATCH_ROWS = 10;
let view = {}, offered = [];

function readView() {
  const given = new URLSearchParams(location.search), shows = [...byId("show").options].map((option) => option.value);
  return {
    show: shows.includes(given.get("show")) ? given.get("show") : shows[0],
    page: Math.max(parseInt(given.get("page")) || 1, 1),
    chosen: new Set(given.get("chosen")?.split(" ").filter(Boolean)),
    batches: Math.max(parseInt(given.get("batches")) || BATCH_ROWS, 1),
  };
}

function writeView(changes, how = "pushState") {
  const { show, page, chosen, batches } = (view = { ...view, ...changes });
  history[how](null, "", withQuery("/mpc", { show, page, chosen: [...chosen].join(" "), batches: batches === BATCH_ROWS ? "" : batches }));
}

function choose(ids, isChosen) {
  for (const id of ids) view.chosen[isChosen ? "add" : "delete"](id);
  writeView({}, "replaceState");
  drawChoice();
}

function drawChoice() {
  if (READ_ONLY) return;
  for (const box of byId("offers").querySelectorAll("input")) box.checked = view.chosen.has(box.value);
  Object.assign(byId("make"), { textContent: `Make a batch of ${counted(view.chosen.size, "object")}`, disabled: !view.chosen.size });
}

const hasLink = (offer) => Boolean(offer?.identification && !offer.identification.is_sent);
const canGo = ({ offer }) => (offer?.n_obs > 0 && offer.acceptable) || (hasLink(offer) && offer.identification.acceptable);
const lines = (...texts) => texts.flat().filter(Boolean).map((text) => element("div", { class: "lines" }, prose(text)));

const OFFER_COLUMNS = [
  column("Object", (row) => [
    !READ_ONLY && element("input", {
      type: "checkbox", id: "choose-" + row.id, value: row.id, autocomplete: "off", "aria-label": "Choose " + titleOf(row.id),
      disabled: !(row.offer?.n_obs || hasLink(row.offer)), onchange: (event) => choose([row.id], event.target.checked),
    }),
    element("a", { href: objectAddress(row.id) }, titleOf(row.id)), " ", row.grade && gradeBadge(row.grade),
  ], "name"),
  column("Name", (row) => row.designation || row.offer?.name || row.trk_sub),
  column("Flags", (row) => row.flags.map(tag), "words short"),
  column("Stands", (row) => row.standing_words, "words short"),
  column("The MPC would get", ({ offer }) => (offer?.n_obs || hasLink(offer) ? lines(
    offer.n_obs && `${counted(offer.n_obs, "observation")} on ${counted(offer.n_nights, "night")}${offer.keyword && ", as " + offer.keyword}: ${offer.verdict}.`,
    hasLink(offer) && `${offer.identification.joins}: ${offer.identification.verdict}.`) : "nothing"), "words"),
  column("Held back", (row) => lines(row.offer?.held ?? "It was rejected."), "words"),
];

const BATCH_COLUMNS = [
  column("Batch", (row) => `Batch ${row.batch_id}`, "name"),
  column("Written (UTC)", (row) => (row.written_at ? moment(row.written_at) : MISSING)),
  column("Kind", (row) => [row.format, row.keyword].filter(Boolean).join(", ") || MISSING),
  numbers("Objects", "n_objects", grouped), numbers("Observations", "n_obs", grouped),
  column("State", (row) => [row.state === "written" ? "not sent" : row.state, row.detail && `: ${row.detail}`], "words short"),
  column("Do", ({ batch_id: id, marked_at: isSent }) => [
    element("a", { class: "button", href: `/api/mpc/batches/${id}/file`, download: "", "aria-label": `Download batch ${id}` }, "Download"), " ",
    !READ_ONLY && element("button", { id: "mark-" + id, onclick: () => change(`/mpc/batches/${id}/${isSent ? "unsent" : "sent"}`) }, isSent ? "Mark as not sent" : "Mark as sent"),
  ], "words"),
];

async function draw() {
  const asked = (view = readView()), first = (view.page - 1) * OFFER_ROWS, failed = (error) => ({ error: error.message, items: [], total: 0 });
  byId("show").value = view.show;
  const [offers, batches] = await Promise.all([
    get("/mpc/offers", { show: view.show, offset: first, limit: OFFER_ROWS }).catch(failed),
    get("/mpc/batches", { limit: Math.min(view.batches, 500) }).catch(failed),
  ]);
  if (asked.show !== view.show || asked.page !== view.page) return;
  const focused = document.activeElement.id, listed = ({ items, error }, name, columns, none) => (items.length ? table(name, columns, items) : error ? warning(error) : aside(none));
  offered = offers.items;
  filled(byId("offers"), listed(offers, "Objects", OFFER_COLUMNS, "There are none."));
  filled(byId("batches"), listed(batches, "Batches", BATCH_COLUMNS, "There is no batch yet."),
    batches.next && element("button", { id: "more", onclick: () => go({ batches: 2 * view.batches }) }, "Earlier batches"));
  byId("count").textContent = offered.length ? `${grouped(first + 1)} to ${grouped(first + offered.length)} of ${grouped(offers.total)}` : "none";
  [byId("previous").disabled, byId("next").disabled] = [view.page === 1, !offers.next];
  drawChoice();
  if (focused) byId(focused)?.focus({ preventScroll: true });
}

function go(changes) {
  writeView(changes);
  draw();
}

function change(path, body, then = () => {}) {
  changing(async () => {
    const done = await post(path, body);
    tellOf(done, draw);
    then(done);
    await draw();
  });
}

byId("show").onchange = () => go({ show: byId("show").value, page: 1 });
byId("previous").onclick = () => go({ page: view.page - 1 });
byId("next").onclick = () => go({ page: view.page + 1 });
if (!READ_ONLY) {
  byId("all").onclick = () => choose(offered.filter(canGo).map((row) => row.id), true);
  byId("none").onclick = () => choose([...view.chosen], false);
  byId("order").onsubmit = (event) => {
    event.preventDefault();
    changing(async () => {
      const fields = Object.fromEntries(["submitter", "email", "format"].map((name) => [name, byId(name).value]));
      const made = await post("/mpc/batches", { ...fields, names: [...view.chosen], acceptable_only: byId("acceptable").checked });
      filled(byId("told"));
      filled(byId("made"), element("ul", {}, made.notes.map((note) => element("li", { class: "lines" }, prose(note)))));
      await draw();
      byId("ledger").focus();
    });
  };
  byId("reply").onsubmit = (event) => {
    event.preventDefault();
    change("/mpc/replies", { text: byId("reply-text").value, batch_id: byId("reply-batch").valueAsNumber || null }, ({ unmatched }) => filled(byId("unmatched"),
      unmatched.length > 0 && [warning(`${counted(unmatched.length, "line")} matched nothing:`), element("ul", {}, unmatched.map((line) => element("li", {}, line)))]));
  };
}
addEventListener("popstate", draw);
addEventListener("pageshow", draw);
addEventListener("revised", (event) => event.detail.first || draw());
