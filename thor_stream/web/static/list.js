// The list of orbits and leads, and the one that is open. The address is the only state, as in
// #orbit-12?show=all&sort=-h_mag&page=2, so Back and reload cannot leave the controls saying one thing and the table another.
"use strict";

const PAGE_ROWS = 25;
const minor = (shown) => ({ ...shown, kind: shown.kind + " minor" });

function readAddress() {
  const [anchor, query] = location.hash.slice(1).split("?"), given = new URLSearchParams(query), shows = [...byId("show").options];
  return {
    open: /^(?:orbit|lead)-(.+)$/.exec(new URLSearchParams("a=" + anchor).get("a"))?.[1] ?? null,
    show: (shows.find((option) => option.value === given.get("show")) ?? shows[0]).value,
    q: given.get("q") ?? "",
    sort: [...byId("sort").options].some((option) => option.value === given.get("sort")) ? given.get("sort") : "",
    page: Math.max(parseInt(given.get("page")) || 1, 1),
  };
}

function addressOf({ open, show, q, sort, page }) {
  const usual = { show: byId("show").options[0].value, q: "", sort: "", page: 1 };
  const query = String(new URLSearchParams(Object.entries({ show, q, sort, page }).filter(([name, value]) => value !== usual[name])));
  return "#" + (open ? anchorOf(open) : "list") + (query && "?" + query);
}

// `source` has page(view), object(id) and decisions(object): those of the server, or of a report's files. With
// `sortsColumns`, it can order the list by any column.
class Review {
  rows = [];
  total = 0;
  object = null; // as it is on the screen; null while another loads
  view = {};
  #turn = 0;
  #drawn = "";

  constructor(source) {
    this.source = source;
    for (const { name, field } of source.sortsColumns ? this.columns().filter((one) => one.field) : []) {
      byId("sort").append(element("option", { value: field }, name + ", rising"), element("option", { value: "-" + field }, name + ", falling"));
    }
    byId("show").onchange = () => this.go({ show: byId("show").value, page: 1 });
    byId("sort").onchange = () => this.go({ sort: byId("sort").value, page: 1 });
    byId("search").oninput = () => this.go({ q: byId("search").value, page: 1 }, { replace: Boolean(this.view.q) });
    byId("previous").onclick = () => this.go({ page: this.view.page - 1 });
    byId("next").onclick = () => this.go({ page: this.view.page + 1 });
    addEventListener("popstate", () => this.follow());
    addEventListener("pageshow", () => this.follow());
    addEventListener("keydown", (event) => this.#onKey(event));
  }

  keys = { j: () => this.step(1), k: () => this.step(-1), Escape: () => this.view.open && this.go({ open: null }), "/": () => byId("search").focus() };

  columns() {
    const link = (row) => element("a", { id: "row-" + row.id, href: addressOf({ ...this.view, open: row.id }) }, titleOf(row.id));
    return [
      column("Object", (row) => [link(row), " ", row.grade && gradeBadge(row.grade)]),
      column("Flags", (row) => row.flags.map(tag), "words"),
      column("Class", (row) => row.orbit_class || "short arc"),
      column("Real", (row) => (isLead(row.id) ? percent(row.p_real) : "sig. " + fixed(row.significance, 0)), "number"),
      numbers("Near-Earth", "p_near_earth", percent), numbers("Last mag", "last_mag", 1), numbers("H (mag)", "h_mag", 1),
      ...[numbers("a (au)", "a_au", 2), numbers("e", "e", 2), numbers("i (\u00b0)", "i_deg", 1), numbers("MOID (au)", "moid_au", twoDigits),
        numbers("Obs.", "n_obs", 0)].map(minor),
      numbers("Nights", "n_nights", 0), minor(numbers("Arc (days)", "arc_days", twoDigits)),
      minor(numbers("Last seen (UTC)", "last_mjd_utc", (mjd) => utc(mjd, 10))),
    ];
  }

  go(changes, { replace = false, again = false } = {}) {
    history[replace ? "replaceState" : "pushState"](null, "", addressOf({ ...this.view, ...changes }));
    return this.follow(again);
  }

  // Make the screen what the address says. With `again`, the list is read even if the address gives the same one.
  async follow(again = false) {
    const before = this.view, view = (this.view = readAddress()), turn = ++this.#turn;
    const listing = addressOf({ ...view, open: null });
    [byId("show").value, byId("sort").value] = [view.show, view.sort];
    if (byId("search").value !== view.q) byId("search").value = view.q;
    this.object = null;
    byId("detail").setAttribute("aria-busy", true);
    const failed = (error) => ({ error: error.message, items: [], total: 0 });
    const [page, object] = await Promise.all([
      again || !view.open || listing !== this.listing ? this.source.page(view).catch(failed) : { items: this.rows, total: this.total },
      view.open && this.source.object(view.open).catch(failed),
    ]);
    if (turn !== this.#turn) return;
    if (!page.items.length && page.total) return this.go({ page: Math.ceil(page.total / PAGE_ROWS) }, { replace: true });
    [this.rows, this.total, this.listing] = [page.items, page.total, listing];
    this.#drawList(page.error);
    this.#drawObject(object);
    if (view.open) {
      byId("detail").querySelector("h2").focus({ preventScroll: true });
      byId("detail").scrollIntoView();
    } else if (before.open) {
      (byId("row-" + before.open) ?? byId("rows").querySelector("a") ?? byId("show")).focus();
    } else if (location.hash && listing !== addressOf({ ...before, open: null }) && !byId("list").contains(document.activeElement)) {
      byId("list").scrollIntoView({ block: "nearest" });
    }
  }

  // The open object's row, or else the row with the focus.
  get place() {
    return this.rows.findIndex((row) => row.id === this.view.open || (!this.view.open && byId("row-" + row.id) === document.activeElement));
  }

  async step(by) {
    const place = this.place + by, page = this.view.page + by;
    if (!this.view.open) return byId("row-" + this.rows[Math.max(place, 0)]?.id)?.focus();
    if (this.rows[place]) return this.go({ open: this.rows[place].id });
    if (this.place < 0 || page < 1 || (page - 1) * PAGE_ROWS >= this.total) return;
    const { items } = await this.source.page({ ...this.view, page });
    return this.go({ page, open: items.at(by > 0 ? 0 : -1)?.id });
  }

  #onKey(event) {
    const isTyping = event.target.matches("input, select, textarea");
    if (isTyping && event.key === "Escape" && this.view.open) return byId("detail").querySelector("h2").focus();
    if (isTyping || event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(this.keys, event.key)) return;
    event.preventDefault();
    this.keys[event.key](event);
  }

  #heading({ name, field, kind }) {
    const { sort } = this.view, order = field && { [field]: "ascending", ["-" + field]: "descending" }[sort];
    const onclick = () => this.go({ sort: sort === field ? "-" + field : field, page: 1 });
    return element("th", { scope: "col", class: kind, "aria-sort": order }, field && this.source.sortsColumns ? element("button", { id: "by-" + field, onclick }, name) : name);
  }

  #drawList(error) {
    const { view, rows, total } = this, first = (view.page - 1) * PAGE_ROWS, focused = document.activeElement.id;
    const drawn = JSON.stringify([this.listing, rows, total, error]);
    byId("list").hidden = Boolean(view.open);
    if (drawn === this.#drawn) return;
    this.#drawn = drawn;
    filled(byId("rows"), rows.length ? table("Orbits and leads", this.columns(), rows, (one) => this.#heading(one)) : error ? warning(error) : aside("There are none."));
    for (const line of byId("rows").querySelectorAll("tbody tr")) line.onclick = (event) => event.target.closest("a") || line.querySelector("a").click();
    byId("count").textContent = rows.length ? `${grouped(first + 1)} to ${grouped(first + rows.length)} of ${grouped(total)}` : "none";
    byId("previous").disabled = view.page === 1;
    byId("next").disabled = first + PAGE_ROWS >= total;
    if (focused) byId(focused)?.focus({ preventScroll: true });
  }

  #drawObject(object) {
    const panel = byId("detail"), place = this.place, rank = (this.view.page - 1) * PAGE_ROWS + place + 1;
    panel.hidden = !object;
    panel.removeAttribute("aria-busy");
    if (!object) return filled(panel);
    const button = (name, key, more) => element("button", { onclick: this.keys[key], "aria-keyshortcuts": key, ...more }, name);
    const steps = [
      place >= 0 && [element("span", { class: "apart aside" }, `${grouped(rank)} of ${grouped(this.total)}`),
        button("Previous", "k", { disabled: rank === 1 }), button("Next", "j", { disabled: rank === this.total })],
      button("Close", "Escape"),
    ];
    if (object.error) return filled(panel, element("div", { class: "controls" }, element("h2", { tabindex: -1 }, titleOf(this.view.open)), steps), warning(object.error));
    this.object = object;
    const renamed = /^L?\d+$/.test(this.view.open) && object.id !== this.view.open && warning(`${titleOf(this.view.open)} has become part of this one.`);
    filled(panel, renamed, objectPanel(object, steps, this.source.decisions(object)));
  }
}
