"""Takes in a person's own observations of stored orbits and leads. They may be of any date, and move no window."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.dates import date_of
from thor_stream.determination.arcs import observations_of
from thor_stream.errors import InputError
from thor_stream.ingest.tables.settings import TableSettings
from thor_stream.service import leads
from thor_stream.service.desk.changes import Change, changing
from thor_stream.service.desk.copies import are_repeated, held_twins, ids_for
from thor_stream.service.desk.corrections import live_orbit
from thor_stream.service.desk.editing import Edit, apply
from thor_stream.service.desk.identifying import against_lead, owners_by_position
from thor_stream.service.desk.names import resolve
from thor_stream.service.desk.opening import Desk
from thor_stream.service.desk.reading import Source, read_own
from thor_stream.service.refitting import Fit, Refitter, joined
from thor_stream.store import journal, ledger, observations, orbits, provenance
from thor_stream.store.rulings import PINNED

ADDED_COLUMNS = (
    *("obs_id", "name", "mjd_utc", "observatory", "orbit_id", "outcome", "residual_ra_arcsec", "residual_dec_arcsec"),
    *("sigmas", "remark"),
)
OUTCOMES = ("added", "replaced", "copy", "missed", "unmatched")
_FITTED = ["residual_ra_arcsec", "residual_dec_arcsec", "sigmas"]
_LEAD_FIGURES = ("n_obs", "p_real", "p_near_earth", "p_impact")


class Added(NamedTuple):
    change: Change
    observations: pd.DataFrame
    """ADDED_COLUMNS for every row, with one of OUTCOMES. A row that is `missed` or `unmatched` was not stored."""
    orbits: pd.DataFrame
    """The change's `refits`."""
    notes: list[str]
    """How the table was read."""


def add(
    desk: Desk,
    source: Source,
    orbit: int | str | None = None,
    table: TableSettings | None = None,
    *,
    note: str = "",
    dry_run: bool = False,
    file_name: str | None = None,
) -> Added:
    """Each row goes to `orbit`, or to what the file names, or else to the owner that its position shows."""
    rows, notes = read_own(desk, source, table, number_rows=False)
    if not len(rows):
        raise InputError(f"The table has no usable row, so nothing was added. {' '.join(notes)}")
    with desk.store.snapshot():  # The search is the slow part, and the stream need not wait for it.
        rows = _with_owners(desk, rows, orbit)
    with changing(desk, "add", note, dry_run) as change:
        adding = _Adding(desk, change, rows)
        report = adding.run()
        counts = report["outcome"].value_counts()
        what = file_name or (Path(source).name if isinstance(source, Path | str) else "A table")
        change.said.insert(0, f"{what}: {', '.join(f'{counts[word]} {word}' for word in OUTCOMES if word in counts)}.")
    return Added(change, report, pd.DataFrame(change.refits), notes)


def _with_owners(desk: Desk, rows: pd.DataFrame, orbit: int | str | None) -> pd.DataFrame:
    """Adds `orbit_id`, with None for a row that has no owner, and for those, `remark` and the residuals."""
    rows = rows.assign(remark="", **dict.fromkeys(_FITTED, np.nan))
    if orbit is not None:
        if isinstance(owner := resolve(desk, orbit), int):
            live_orbit(desk, owner)
        owners = pd.Series([owner] * len(rows), rows.index, object)
    else:
        # A numbered object is in brackets, so that it cannot be taken for the orbit with that id.
        is_number = rows["name"].str.isdigit() & (rows["name"] == rows.get("permID", ""))
        names, known = rows["name"].mask(is_number, "(" + rows["name"] + ")"), {}
        for name in set(names) - {""}:
            with suppress(InputError):
                known[name] = resolve(desk, name)
        owners = pd.Series([known.get(name) for name in names], rows.index, object)
    # A designation that stands for one of our orbits does not make it someone else's object.
    for name in {"known_name", "known_distance_arcsec"} & set(rows):
        rows[name] = rows[name].where(owners.isna())
    rows["orbit_id"] = owners
    if owners.isna().any():
        found = owners_by_position(desk, rows[owners.isna()])
        is_known = found["kind"] == "known object"
        found.loc[is_known, "remark"] = "it is the catalogue's " + found["orbit_id"][is_known].astype(str)
        found.loc[is_known, "orbit_id"] = None
        for name in ("orbit_id", "remark", *_FITTED):
            rows.loc[found.index, name] = found[name]
    return rows


class _Adding:
    """One table on its way in. `report` gains each row's outcome, and `edit` what is to be written."""

    def __init__(self, desk: Desk, change: Change, rows: pd.DataFrame) -> None:
        self.desk, self.change, self.refitter = desk, change, Refitter(desk.store, desk.settings)
        self.members = {owner: self._members_of(owner) for owner in dict.fromkeys(rows["orbit_id"].dropna())}
        self.twins = held_twins(desk.store, rows, self.members)
        self.rows = rows.assign(obs_id=ids_for(desk.store, rows, self.twins))
        self.report = self.rows.assign(outcome="")[list(ADDED_COLUMNS)]
        self.edit = Edit()

    def run(self) -> pd.DataFrame:
        self._settle_what_is_held()
        self._settle(self.rows.index[are_repeated(self.report)], "copy", "a later row takes its place")
        owners = self.report["orbit_id"][self.report["outcome"] == ""].dropna()
        for owner in dict.fromkeys(owners):
            labels = owners.index[owners == owner]
            try:
                self._offer_to_lead(owner, labels) if isinstance(owner, str) else self._offer_to_orbit(owner, labels)
            except InputError as error:
                self._settle(labels, "missed", str(error))
        unowned = self.twins[self.report["outcome"][self.twins.index] == ""]
        self._settle(unowned.index[unowned["is_copy"]], "copy", "of an unlinked detection")
        self._settle(unowned.index[~unowned["is_copy"]], "replaced", "an unlinked detection")
        self._settle(self.report.index[self.report["outcome"] == ""], "unmatched")

        is_for_lead = self.report["orbit_id"].map(leads.is_lead_id).astype(bool)
        stored = self.report.index[self.report["outcome"].isin(["added", "replaced"]) & ~is_for_lead]
        if len(stored):
            apply(self.desk, self.change, self._storing(stored, self.edit))
        self._mark_copies_reported()
        return self.report

    def _members_of(self, owner: int | str) -> pd.DataFrame:
        store = self.desk.store
        if isinstance(owner, str):
            return observations.read(store, leads.lead_observations(store, [owner])["obs_id"])
        return observations.of_orbits(store, [owner])

    def _settle(self, labels: pd.Index, outcome: str, remark: str | list[str] | None = None) -> None:
        self.report.loc[labels, "outcome"] = outcome
        if remark is not None and len(labels):
            self.report.loc[labels, "remark"] = remark

    def _settle_what_is_held(self) -> None:
        """A row that repeats an orbit's observation is that orbit's, unless the file gives it to another."""
        for label, twin in self.twins.iterrows():
            named, holder, labels = self.report.at[label, "orbit_id"], twin["orbit_id"], pd.Index([label])
            if pd.notna(twin["designation"]):
                self._settle(labels, "copy", f"of a detection of the catalogue's {twin['designation']}")
            elif pd.notna(holder) and named not in (None, holder):
                self._settle(labels, "missed", f"orbit {holder} holds it: see `merge` and `drop`")
            elif pd.notna(holder) or (named is not None and twin["obs_id"] in self.members[named]["obs_id"].tolist()):
                self.report.at[label, "orbit_id"] = named or int(holder)
                self.report.loc[labels, _FITTED] = [*twin[_FITTED[:2]], np.nan]
                self._settle(labels, "copy" if twin["is_copy"] else "", "")

    def _candidates(self, labels: pd.Index) -> pd.DataFrame:
        """The rows as members to be. A copy of an unlinked detection stands for that detection."""
        copies = self.twins[self.twins.index.isin(labels) & self.twins["is_copy"]].drop(columns="is_copy")
        return joined(_measurements(self.rows.loc[labels.difference(copies.index)]), copies).assign(linked_by="added")

    def _storing(self, labels: pd.Index, edit: Edit) -> Edit:
        twins = self.twins[self.twins.index.isin(labels)]
        arriving = _measurements(self.rows.loc[labels.difference(twins.index[twins["is_copy"]])])
        return replace(edit, arriving=arriving, replaced=twins[~twins["is_copy"]].drop(columns="is_copy"))

    def _offer_to_orbit(self, orbit_id: int, labels: pd.Index) -> None:
        _, orbit, members = live_orbit(self.desk, orbit_id)
        fit, refused = self.refitter.with_follow_up(orbit, members, self._candidates(labels))
        self._take(orbit_id, fit, labels, refused)

    def _take(self, orbit_id: int, fit: Fit, labels: pd.Index, refused: pd.DataFrame) -> None:
        obs_ids = self.report["obs_id"][labels]
        judged = joined(refused, fit.members).astype({"obs_id": object}).drop_duplicates("obs_id").set_index("obs_id")
        self.report.loc[labels, _FITTED] = judged.loc[obs_ids.tolist(), _FITTED].to_numpy()
        missed, taken = (
            labels[obs_ids.isin(refused["obs_id"].tolist())],
            labels[~obs_ids.isin(refused["obs_id"].tolist())],
        )
        misses = self.report.loc[missed, _FITTED].to_numpy()
        self._settle(missed, "missed", [f"by {np.hypot(x, y):,.1f} arcsec ({z:,.0f} sigma)" for x, y, z in misses])
        self._settle_as_taken(taken)
        if len(taken):
            self.report.loc[labels, "orbit_id"], self.edit.fits[orbit_id] = orbit_id, fit
            self.edit.rulings += [(orbit_id, obs_id, PINNED) for obs_id in obs_ids[taken].tolist()]

    def _settle_as_taken(self, labels: pd.Index) -> None:
        twins = self.twins[self.twins.index.isin(labels)]
        self._settle(labels, "added", "")
        self._settle(twins.index[twins["is_copy"]], "added", "the store had it, unlinked")
        self._settle(twins.index[~twins["is_copy"]], "replaced")

    def _offer_to_lead(self, lead_id: str, labels: pd.Index) -> None:
        """It becomes an orbit if a run would call it one. Otherwise it takes all the rows, or else each that fits."""
        members, new = self.members[lead_id], self._candidates(labels)
        whole = joined(members[~members["obs_id"].isin(new["obs_id"].tolist())], new).assign(linked_by="added")
        fit = self.refitter.fit(None, whole) if whole["night"].nunique() > 1 else None
        if fit is not None and self.refitter.is_an_orbit(fit):
            orbit_id = max([orbits.next_orbit_id(self.desk.store), *(key + 1 for key in self.edit.fits)])
            self._take(orbit_id, fit, labels, fit.missed)
            self.change.said.append(f"Lead {lead_id} is now orbit {orbit_id}.")
            self.change.subjects.add(lead_id)
            return
        seen = observations_of(self.rows.loc[labels], self.refitter.site_errors)
        if (against := against_lead(self.desk, lead_id, seen)) is None:
            raise InputError(f"Lead {lead_id} can no longer be placed: its detections have left the window.")
        offsets, least = against
        self.report.loc[labels, _FITTED] = np.column_stack([offsets.residuals / ARCSEC, np.sqrt(offsets.chi2)])
        self._settle(labels, "missed", [f"by at least {arcsec:,.1f} arcsec" for arcsec in least / ARCSEC])
        day = int(max(whole["night"].max(), ledger.linked_night(self.desk.store) or 0)) + 1
        before = self._lead_figures(lead_id, day)
        if not self._give_to_lead(lead_id, labels):
            for label in labels[np.argsort(offsets.chi2)] if len(labels) > 1 else ():
                self._give_to_lead(lead_id, pd.Index([label]))
        is_taken = (self.report["outcome"][labels] != "missed").to_numpy()
        if is_taken.any() and (against := against_lead(self.desk, lead_id, seen[is_taken])) is not None:
            self.report.loc[labels[is_taken], _FITTED[:2]] = against[0].residuals / ARCSEC
            figures = [f"{name} {before[name]} -> {after}" for name, after in self._lead_figures(lead_id, day).items()]
            self.change.said.append(f"Lead {lead_id}: {', '.join(figures)}.")

    def _lead_figures(self, lead_id: str, day: int) -> dict[str, str]:
        (lead,) = leads.list_leads(self.desk.store, [lead_id]).to_dict("records")
        spread = leads.lead_ephemeris(self.desk.store, [lead_id], "500", day, with_loss=False)["sigma_major_arcsec"][0]
        return {name: f"{lead[name]:.3g}" for name in _LEAD_FIGURES} | {f"arcsec on {date_of(day)}": f"{spread:,.1f}"}

    def _give_to_lead(self, lead_id: str, labels: pd.Index) -> bool:
        obs_ids, trial = self.report["obs_id"][labels].tolist(), Change("add")
        with suppress(InputError), journal.savepoint(self.desk.store):
            apply(self.desk, trial, self._storing(labels, Edit()))
            leads.add_to_lead(self.desk.store, lead_id, obs_ids, self.desk.settings)
            new = [obs_id for obs_id in obs_ids if obs_id not in self.members[lead_id]["obs_id"].tolist()]
            # Undone from the last: it lets go of the rows, they are taken out, and it is judged on what is put back.
            again = [("lead", {"lead_id": lead_id, "obs_ids": []})] * (new != obs_ids)
            self.change.steps += [*again, *trial.steps, ("lead", {"lead_id": lead_id, "obs_ids": new})]
            self.change.subjects.add(lead_id)
            self._settle_as_taken(labels)
            return True
        return False

    def _mark_copies_reported(self) -> None:
        rows = self.rows.loc[self.twins.index[self.twins["is_copy"]]]
        obs_ids = rows["obs_id"][rows["reported"]] if "reported" in rows else rows["obs_id"][:0]
        if news := obs_ids[~provenance.read(self.desk.store, obs_ids.tolist())["reported"].to_numpy()].tolist():
            provenance.mark_reported(self.desk.store, news)
            self.change.steps.append(("reported", news))
            self.change.said.append(f"{len(news)} that the store had are now marked as reported.")


def undo_lead(desk: Desk, change: Change, step: dict[str, Any]) -> None:
    leads.remove_from_lead(desk.store, step["lead_id"], step["obs_ids"], desk.settings)
    change.subjects.add(step["lead_id"])


def undo_reported(desk: Desk, _: Change, obs_ids: list[int | str]) -> None:
    provenance.mark_reported(desk.store, obs_ids, False)


def _measurements(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.drop(columns=["name", "orbit_id", "remark", *_FITTED]).infer_objects()
