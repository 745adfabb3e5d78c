import io

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation, get_body_barycentric
from astropy.table import Table
from astropy.time import Time

from thor_stream.astro.observers import observers_of
from thor_stream.astro.time import offline
from thor_stream.columns import OBSERVER_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest.tables.load import normalise_detections, read_detections

KM = list(OBSERVER_COLUMNS)
CSV = """stn,obsTime,ra,dec,sys,ctr,pos1,pos2,pos3
C51,2020-09-15T06:00:00Z,352.5,-0.5,ICRF_KM,399,-1000.5,4000,5500
C57,2020-09-15T06:00:00Z,352.5,-0.5,ICRF_AU,399,0.001,-0.002,0.0005
247,2020-09-15T06:00:00Z,352.5,-0.5,WGS84,399,243.14022,33.35731,1712
I41,2020-09-15T06:00:00Z,352.5,-0.5,,,,,
"""
OBS80 = """\
     ABC0001  S2020 09 15.25000 23 30 00.00 -00 30 00.0                      C51
     ABC0001  s2020 09 15.25000 1 - 1000.5000 + 4000.0000 + 5500.0000        C51
     ABC0001  S2020 09 15.25000 23 30 00.00 -00 30 00.0                      C57
     ABC0001  s2020 09 15.25000 2 +0.00100000 -0.00200000 +0.00050000        C57
     ABC0001  V2020 09 15.25000 23 30 00.00 -00 30 00.0                      247
     ABC0001  v2020 09 15.25000 1 243.14022  +33.35731   1712                247
     ABC0001  C2020 09 15.25000 23 30 00.00 -00 30 00.0                      I41
"""


def rows():
    return pd.read_csv(io.StringIO(CSV))


def as_xml(path):
    cells = ("".join(f"<{k}>{v}</{k}>" for k, v in row.dropna().items()) for _, row in rows().iterrows())
    path.write_text(f"<ades>{''.join(f'<optical>{each}</optical>' for each in cells)}</ades>")


WRITERS = {
    "obs80": lambda path: path.write_text(OBS80),
    "psv": lambda path: path.write_text("# version=2022\n" + CSV.replace(",", "|")),
    "xml": as_xml,
    "json": lambda path: rows().to_json(path, orient="records"),
    "parquet": lambda path: rows().to_parquet(path),
    "fits": lambda path: Table.from_pandas(rows()).write(path, format="fits"),
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_format_places_spacecraft_and_roving_observers(tmp_path, form):
    WRITERS[form](tmp_path / "t")
    table = read_detections(tmp_path / "t").detections
    with offline():
        rover = EarthLocation.from_geodetic(243.14022, 33.35731, 1712).get_gcrs(Time(59107.25, format="mjd"))
    expected = [[-1000.5, 4000, 5500], [149597.87, -299195.74, 74798.94], rover.cartesian.xyz.to_value(u.km)]
    np.testing.assert_allclose(table[KM], [*expected, [np.nan] * 3], atol=0.03)
    assert table["sys"].tolist() == ["ICRF_KM", "ICRF_AU", "WGS84", ""]
    # The rover stands at Palomar's Schmidt.
    states = observers_of(table).states
    assert np.linalg.norm(states[2, :3] - states[3, :3]) * u.au < 0.2 * u.km
    np.testing.assert_array_equal(normalise_detections(table).detections[KM], table[KM])


def test_a_position_may_be_from_the_sun_or_in_the_earths_own_frame():
    with offline():
        when = Time(59107.25, format="mjd")
        earth = (get_body_barycentric("earth", when) - get_body_barycentric("sun", when)).xyz.to_value(u.km)
    table = rows()
    table.loc[0, ["ctr", "pos1", "pos2", "pos3"]] = 10, earth[0], earth[1], earth[2] + 1e5
    table.loc[1, ["stn", "sys", "pos1", "pos2", "pos3"]] = "247", "ITRF", 243.14022, 5334.22, 3488.07
    km = normalise_detections(table).detections[KM].to_numpy()
    np.testing.assert_allclose(km[0], [0, 0, 1e5], atol=20)
    np.testing.assert_allclose(km[1], km[2], atol=0.2)


@pytest.mark.parametrize(
    ("row", "column", "value", "cause"),
    [
        (0, "sys", "IAU", "Use one of WGS84"),
        (0, "ctr", 499, "not from the Earth's centre"),
        (0, "pos2", np.nan, "give pos1, pos2 and pos3"),
        (1, "sys", "ICRF_KM", "inside the Earth"),
        (0, "sys", "ICRF_AU", "beyond 200 au"),
        (2, "pos2", 243.0, "no place on Earth"),
    ],
)
def test_a_position_that_cannot_be_is_refused(row, column, value, cause):
    table = rows()
    table.loc[row, column] = value
    with pytest.raises(InputError, match=f"row {row}: .*{cause}"):
        normalise_detections(table)
