"""Tables of orbits, targets and observations as text for the terminal."""

from collections.abc import Mapping

import pandas as pd

from thor_stream.output.terminal import table_lines

Layout = Mapping[str, tuple[str, str]]
"""By heading: a column's name, and the format of its values."""

_RESIDUALS = {'dRA"': ("residual_ra_arcsec", "+,.2f"), 'dDec"': ("residual_dec_arcsec", "+,.2f")}
_OBSERVED = {"obs_id": ("obs_id", ""), "UTC": ("utc", ""), "site": ("observatory", "")}
LIST: Layout = {
    **{"id": ("id", ""), "why": ("why", ""), "grade": ("grade", ""), "class": ("orbit_class", "")},
    **{"found": ("found", ""), "obs": ("n_obs", "d"), "nights": ("n_nights", "d"), "q (au)": ("q_au", ".2f")},
    **{"H": ("h_mag", ".1f"), "mag": ("last_mag", ".1f"), "p_real": ("p_real", ".2f")},
    **{"p_near_earth": ("p_near_earth", ".2f"), "p_impact": ("p_impact", ".2g"), "review": ("review", "")},
    **{"name": ("name", ""), "MPC": ("standing", "")},
}
TARGETS: Layout = {
    **{"id": ("id", ""), "why": ("why", ""), "up (UTC)": ("up", ""), "best": ("best", ""), "RA": ("ra_hms", "")},
    **{"Dec": ("dec_dms", ""), "V": ("v_mag", ".1f"), '"/min': ("rate_arcsec_min", ".2f")},
    **{'1 sigma"': ("sigma_major_arcsec", ",.1f"), "altitude": ("altitude_deg", ".0f"), "Moon": ("moon_deg", ".0f")},
    "lost": ("lost", ""),
}
ADDED: Layout = {
    **_OBSERVED,
    **{"name": ("name", ""), "orbit": ("orbit_id", ""), **_RESIDUALS, "outcome": ("outcome", ""), "": ("remark", "")},
}
IDENTIFIED: Layout = {name: column for name, column in ADDED.items() if name != "outcome"}
PRECOVERED: Layout = {**_OBSERVED, **_RESIDUALS, "mag": ("mag", ".2f"), "in": ("held_by", "")}
FITTED: Layout = {
    **{"name": ("orbit_id", ""), "obs": ("n_obs", "d"), "outliers": ("n_outliers", "d")},
    **{"arc (days)": ("arc_days", ",.1f"), 'rms"': ("rms_arcsec", ".2f"), "a (au)": ("a_au", ".5f")},
    **{"sigma a": ("sigma_a_au", ".1e"), "e": ("e", ".5f"), "i (deg)": ("i_deg", ".3f")},
    **{"class": ("orbit_class", ""), "": ("remark", "")},
}
COMPLETENESS: Layout = {
    **{"by": ("by", ""), "": ("bin", ""), "injected": ("injected", "d"), "findable": ("findable", "d")},
    **{"linked": ("linked", "d"), "candidates": ("candidates", "d"), "completeness": ("completeness", ".1%")},
    **{"low": ("low", ".1%"), "high": ("high", ".1%")},
}


def as_table(table: pd.DataFrame, layout: Layout) -> str:
    """A column in which every cell is empty is left out."""
    columns = {}
    for heading, (name, form) in layout.items():
        values = table[name].tolist() if name in table else []
        cells = ["" if pd.isna(value) else format(int(value) if form == "d" else value, form) for value in values]
        if any(cells):
            columns[heading] = cells
    return "\n".join(table_lines(columns))
