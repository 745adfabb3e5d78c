"""An orbit's facts as text for the terminal."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

from thor_stream.output.mpc.obs80 import declination, right_ascension

Facts = Mapping[str, Any]


def as_text(facts: Facts) -> str:
    sections = [_summary(facts), _elements(facts)]
    if facts["observations"]:
        sections += [_observations(facts["observations"]), _pointing(facts["pointing"], facts["observatory"])]
    return "\n\n".join("\n".join(lines) for lines in sections)


def _summary(facts: Facts) -> list[str]:
    flags = [f"possibly {kind}" for kind in ("near-Earth", "hyperbolic") if facts[f"possible_{_key(kind)}"]]
    standing = facts["review"] or ("candidate" if facts["candidate"] else "not a candidate")
    lines = {
        "Grade": f"{facts['grade']}: {facts['reasons']}",
        "Standing": ", ".join([standing, facts["state"], f"{facts['n_sent']} of {facts['n_obs']} observations sent"]),
        "Note": facts["note"],
        "Class": ", ".join([facts["orbit_class"], *flags]),
        "H": facts["h_mag"] and f"{facts['h_mag']:.2f}, scatter {_number(facts['mag_scatter'], '.2f')} mag",
        "Arc": f"{facts['n_obs']} observations ({facts['n_separated']} well separated) on {facts['n_nights']} nights, "
        f"{facts['arc_days']} days",
        "Fit": f"{facts['model']}, rms {facts['rms_arcsec']} arcsec, significance {facts['significance']}",
    }
    title = f"Orbit {facts['orbit_id']} (trkSub {facts['trk_sub']})"
    return [title, *(f"  {label:9} {text}" for label, text in lines.items() if text)]


def _key(kind: str) -> str:
    return kind.lower().replace("-", "_")


def _elements(facts: Facts) -> list[str]:
    title = f"Elements at MJD {facts['mjd_tdb']} TDB (heliocentric ecliptic J2000, 1 sigma)"
    return [title, *(f"  {label:11} {text}" for label, text in facts["elements"].items())]


def _observations(seen: Facts) -> list[str]:
    remarks = [
        " ".join(filter(None, [name and f"named {name}", stationary and "stationary", sent and "sent"]))
        for name, stationary, sent in zip(seen["known_name"], seen["stationary"], seen["sent"])
    ]
    columns = {
        "obs_id": seen["obs_id"],
        **_time_and_place(seen),
        "site": seen["observatory"],
        "mag": [f"{_number(mag, '.2f')} {band}" for mag, band in zip(seen["mag"], seen["band"])],
        'dRA"': [_number(value, "+.2f") for value in seen["residual_ra_arcsec"]],
        'dDec"': [_number(value, "+.2f") for value in seen["residual_dec_arcsec"]],
        "linked by": seen["linked_by"],
        "": remarks,
    }
    return ["Observations", *_table(columns)]


def _pointing(ahead: Facts, observatory: str) -> list[str]:
    axes = zip(ahead["sigma_major_arcsec"], ahead["sigma_minor_arcsec"])
    columns = {
        **_time_and_place(ahead),
        "V": [_number(value, ".1f") for value in ahead["v_mag"]],
        'RA "/min': [_number(value, "+.3f") for value in ahead["ra_rate_arcsec_min"]],
        'Dec "/min': [_number(value, "+.3f") for value in ahead["dec_rate_arcsec_min"]],
        '1 sigma"': [f"{_number(major, '.1f')} x {_number(minor, '.1f')}" for major, minor in axes],
        "PA": [_number(value, ".0f") for value in ahead["position_angle_deg"]],
        "elongation": [_number(value, ".0f") for value in ahead["elongation_deg"]],
    }
    return [f"Where to point from {observatory}, at local midnight of the next nights", *_table(columns)]


def _time_and_place(columns: Facts) -> dict[str, list[str]]:
    times = (datetime(1858, 11, 17) + timedelta(seconds=round(mjd * 86400)) for mjd in columns["mjd_utc"])
    return {
        "UTC": [f"{time:%Y-%m-%d %H:%M:%S}" for time in times],
        "RA": ["-" if ra is None else right_ascension(ra) for ra in columns["ra_deg"]],
        "Dec": ["-" if dec is None else declination(dec) for dec in columns["dec_deg"]],
    }


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _table(columns: Mapping[str, Sequence[Any]]) -> list[str]:
    cells = [[name, *(str(cell or "") for cell in column)] for name, column in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    return ["  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in zip(*cells)]
