"""An orbit's facts as text for the terminal."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from thor_stream.output.doubts import utc_of
from thor_stream.output.mpc.obs80 import declination, right_ascension

Facts = Mapping[str, Any]


def as_text(facts: Facts) -> str:
    """From what `describe` gives, with what `desk.showing.details` adds."""
    sections = [_summary(facts), _elements(facts)]
    if seen := facts["observations"]:
        sections += [
            _observations(seen, facts["pinned"]),
            _sites(seen, facts["sites"]),
            _pointing(facts["pointing"], facts["observatory"]),
        ]
    sections.append(["History", f"  Found on the night of {facts['found']}.", *history_lines(facts["history"])])
    return "\n\n".join("\n".join(lines) for lines in sections)


def lead_as_text(facts: Facts) -> str:
    chances = ", ".join(f"{name} {number(facts[name], '.3f')}" for name in ("p_real", "p_near_earth", "p_impact"))
    lost, seen, ahead, judged = facts["lost_mjd_utc"], facts["observations"], facts["pointing"], facts["judgements"]
    lines = {
        "WARNING" if facts["verdict"] == "impact" and facts["state"] == "live" else "Verdict": facts["words"].partition(
            ": p_"
        )[0],
        "Standing": ", ".join(filter(None, [facts["state"], facts["review"], facts["remark"]])),
        "Note": facts["note"],
        "Chances": chances + ", possibly artificial" * facts["possible_artificial"],
        "Arc": f"{facts['n_obs']} observations on {facts['n_nights']} night(s), {number(facts['rate_deg_day'], '.2f')} "
        f"deg/day, V {number(facts['v_mag'], '.1f')}",
        "Lost": lost and f"{utc_of(lost):%Y-%m-%d %H:%M} UTC, to a field of {facts['field_deg']:g} degrees",
    }
    observations = {"obs_id": seen["obs_id"], **_time_and_place(seen), "site": seen["observatory"]}
    observations["mag"] = [f"{number(mag, '.2f')} {band}" for mag, band in zip(seen["mag"], seen["band"])]
    figures = {"altitude": ("altitude_deg", ".0f"), "Moon": ("moon_deg", ".0f"), "V": ("v_mag", ".1f")}
    figures |= {"in the field": ("p_in_field", ".0%"), '90% within"': ("radius_90_arcsec", ",.0f")}
    pointing = {label: [number(value, form) for value in ahead[name]] for label, (name, form) in figures.items()}
    judgements = {name: [number(value, ".3f") for value in judged[name]] for name in judged if name.startswith("p_")}
    sections = [
        [f"Lead {facts['lead_id']}", *(f"  {label:9} {text}" for label, text in lines.items() if text)],
        ["Observations", *table_lines(observations)],
        [
            f"Where to centre a field of {facts['field_deg']:g} degrees from {facts['observatory']}, at the best times",
            *table_lines(_time_and_place(ahead) | pointing | {"": ahead["remark"]}),
        ],
        [
            "History",
            *table_lines({"judged": judged["at"], "observations": judged["n_obs"], **judgements, "": judged["state"]}),
            *history_lines(facts["history"]),
        ],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections)


def history_lines(changes: Sequence[Facts]) -> list[str]:
    columns = {
        "change": [row["change_id"] for row in changes],
        "UTC": [row["made_at"][:16].replace("T", " ") for row in changes],
        "action": [row["action"] + " (undone)" * bool(row["undone_at"]) for row in changes],
        "": [row["summary"] + (row["note"] and f" Note: {row['note']}") for row in changes],
    }
    return table_lines(columns) if changes else []


def refit_lines(refits: Sequence[Facts]) -> list[str]:
    """Each orbit's figures before and after a change."""

    def both(name: str, form: str) -> list[str]:
        return [f"{number(row[f'{name}_before'], form)} -> {number(row[f'{name}_after'], form)}" for row in refits]

    columns = {
        "orbit": [row["orbit_id"] for row in refits],
        "grade": both("grade", ""),
        "observations": both("n_obs", "d"),
        "arc (days)": both("arc_days", ".1f"),
        'rms"': both("rms_arcsec", ".2f"),
        "sigma a (au)": both("sigma_a_au", ".2g"),
        'uncertainty"': both("sigma_arcsec", ",.2f"),
        "on": [row["on"] for row in refits],
    }
    return table_lines(columns) if refits else []


def _summary(facts: Facts) -> list[str]:
    standing = facts["review"] or ("candidate" if facts["candidate"] else "not a candidate")
    standing = "held until accepted" if facts["held"] and not facts["review"] else standing
    wander = facts["extra_sigma_arcsec"]
    lines = {
        "WARNING": facts["impact"],
        "Grade": f"{facts['grade']}: {facts['reasons']}",
        "Standing": ", ".join([standing, facts["state"], f"{facts['n_sent']} of {facts['n_obs']} observations sent"]),
        "Note": facts["note"],
        "Class": ", ".join([facts["orbit_class"], *facts["flags"]]),
        "H": facts["h_mag"] and f"{facts['h_mag']:.2f}, scatter {number(facts['mag_scatter'], '.2f')} mag",
        "Arc": f"{facts['n_obs']} observations ({facts['n_separated']} well separated) on {facts['n_nights']} nights, "
        f"{facts['arc_days']} days",
        "Fit": f"{facts['model']}, rms {facts['rms_arcsec']} arcsec, "
        f"reduced chi-square {number(facts['reduced_chi2'], '.2f')}, significance {facts['significance']}",
        "Scatter": wander and f"the object's own {wander} arcsec is added to its sites' errors",
        "Approach": facts["approach"],
        "MOID": f"{number(facts['moid_au'], '.5f')} au",
        "MPC": facts["standing_words"],
        "Catalogue": facts["catalog_check"],
    }
    title = f"Orbit {facts['orbit_id']} (trkSub {facts['trk_sub']})"
    return [title, *(f"  {label:9} {text}" for label, text in lines.items() if text)]


def _sites(seen: Facts, sites: Sequence[Facts]) -> list[str]:
    squares: dict[str, list[float]] = {}
    for code, east, north in zip(seen["observatory"], seen["residual_ra_arcsec"], seen["residual_dec_arcsec"]):
        squares.setdefault(code, []).append(((east or 0) ** 2 + (north or 0) ** 2) / 2)
    learned = {site["observatory"]: site["summary"] for site in sites}
    columns: dict[str, Sequence[Any]] = {
        "site": list(squares),
        "observations": [len(own) for own in squares.values()],
        'rms"': [f"{fmean(own) ** 0.5:.2f}" for own in squares.values()],
        "over all its orbits": [learned.get(code, "Too few to learn its errors from.") for code in squares],
    }
    return ["Sites", *table_lines(columns)]


def _elements(facts: Facts) -> list[str]:
    title = f"Elements at MJD {facts['mjd_tdb']} TDB (heliocentric ecliptic J2000, 1 sigma)"
    return [title, *(f"  {label:11} {text}" for label, text in facts["elements"].items())]


def _observations(seen: Facts, pinned: Sequence[str]) -> list[str]:
    remarks = [
        " ".join(filter(None, [name and f"named {name}", stationary and "stationary", sent and "sent"]))
        + " pinned" * (obs_id in pinned)
        for obs_id, name, stationary, sent in zip(seen["obs_id"], seen["known_name"], seen["stationary"], seen["sent"])
    ]
    columns = {
        "obs_id": seen["obs_id"],
        **_time_and_place(seen),
        "site": seen["observatory"],
        "mag": [f"{number(mag, '.2f')} {band}" for mag, band in zip(seen["mag"], seen["band"])],
        'dRA"': [number(value, "+.2f") for value in seen["residual_ra_arcsec"]],
        'dDec"': [number(value, "+.2f") for value in seen["residual_dec_arcsec"]],
        "linked by": seen["linked_by"],
        "": remarks,
    }
    return ["Observations", *table_lines(columns)]


def _pointing(ahead: Facts, observatory: str) -> list[str]:
    axes = zip(ahead["sigma_major_arcsec"], ahead["sigma_minor_arcsec"])
    columns = {
        **_time_and_place(ahead),
        "altitude": [number(value, ".0f") for value in ahead["altitude_deg"]],
        "Moon": [number(value, ".0f") for value in ahead["moon_deg"]],
        "V": [number(value, ".1f") for value in ahead["v_mag"]],
        'RA "/min': [number(value, "+.3f") for value in ahead["ra_rate_arcsec_min"]],
        'Dec "/min': [number(value, "+.3f") for value in ahead["dec_rate_arcsec_min"]],
        '1 sigma"': ["-" if major is None else f"{major:.2f} x {number(minor, '.2f')}" for major, minor in axes],
        "PA": [number(value, ".0f") for value in ahead["position_angle_deg"]],
        "elongation": [number(value, ".0f") for value in ahead["elongation_deg"]],
        "": ahead["remark"],
    }
    columns["UTC"] = [time[:10] if remark else time[:16] for time, remark in zip(columns["UTC"], ahead["remark"])]
    return [f"Where to point from {observatory}, at the best time of the next nights", *table_lines(columns)]


def _time_and_place(columns: Facts) -> dict[str, list[str]]:
    return {
        "UTC": [f"{utc_of(mjd):%Y-%m-%d %H:%M:%S}" for mjd in columns["mjd_utc"]],
        "RA": ["-" if ra is None else right_ascension(ra) for ra in columns["ra_deg"]],
        "Dec": ["-" if dec is None else declination(dec) for dec in columns["dec_deg"]],
    }


def number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def table_lines(columns: Mapping[str, Sequence[Any]]) -> list[str]:
    cells = [[name, *(str(cell or "") for cell in column)] for name, column in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    return ["  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in zip(*cells)]
