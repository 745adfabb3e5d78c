// The live page's queue: the list as the server has it, and decisions.
"use strict";

const pathOf = (id) => `/${isLead(id) ? "leads" : "orbits"}/${encodeURIComponent(id)}`;
const standingChange = (object) => object?.history.findLast((entry) => entry.change_id && !entry.undone_at);

const review = new Review({
  page: ({ show, q, sort, page }) => get("/queue", { show, q, order: sort, offset: (page - 1) * PAGE_ROWS, limit: PAGE_ROWS }),
  object: (id) => get(pathOf(id)),
  decisions(object) {
    if (READ_ONLY) return null;
    const button = (name, key, more) => element("button", { type: "button", onclick: review.keys[key], "aria-keyshortcuts": key, ...more }, name, " ", element("kbd", { "aria-hidden": true }, key));
    const onsubmit = (event) => { event.preventDefault(); decide("note"); };
    return element("form", { class: "controls", onsubmit },
      button("Accept", "a", { class: "accept", disabled: Boolean(object.review) }),
      button("Reject", "r", { class: "reject", disabled: object.review === "rejected" }),
      element("input", { id: "note", class: "wide", maxlength: 2000, autocomplete: "off", "aria-label": "Note", placeholder: "Note (n)" }),
      element("button", {}, "Save note"),
      element("button", { type: "button", disabled: !standingChange(object), onclick: () => undo(standingChange(object).change_id, object.id) }, "Undo its last change"));
  },
});

const made = []; // this visit's changes, for the key that undoes them

function decide(action) {
  const { object } = review;
  if (!object) return;
  changing(async () => {
    const place = review.place, change = await post(`${pathOf(object.id)}/${action}`, { note: byId("note").value });
    if (change.change_id) made.push([change.change_id, object.id]);
    tell([prose([change.summary, ...change.warnings].join(" ")), change.change_id && element("button", { onclick: undoLast }, "Undo ", element("kbd", { "aria-hidden": true }, "u"))]);
    if (review.view.open !== null && review.object === object) await (action === "note" || place < 0 ? review.follow(true) : moveOn(object.id, place));
  });
}

// To the next of the list, which the one just decided may have left.
async function moveOn(id, place) {
  const following = review.rows[place + 1]?.id;
  if (following) return review.go({ open: following }, { again: true });
  const { items } = await review.source.page(review.view);
  if (items[place]?.id !== id) return review.go({ open: (items[place] ?? items.at(-1))?.id ?? null }, { again: true });
  await review.follow(true);
  await review.step(1);
}

function undo(changeId, id) {
  changing(async () => {
    made.splice(0, made.length, ...made.filter(([other]) => other !== changeId));
    tellOf(await post(`/changes/${changeId}/undo`));
    await review.go({ open: id }, { again: true });
  });
}

function undoLast() {
  if (made.length) undo(...made.at(-1));
  else if (standingChange(review.object)) undo(standingChange(review.object).change_id, review.object.id);
  else tell("There is nothing to undo.");
}

if (!READ_ONLY) {
  const once = (action) => (event) => event.repeat || action();
  Object.assign(review.keys, { a: once(() => decide("accept")), r: once(() => decide("reject")), u: once(undoLast), n: () => byId("note")?.focus() });
}
addEventListener("revised", (event) => event.detail.first || review.view.open || review.follow());
