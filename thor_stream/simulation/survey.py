"""A seeded survey simulator: one square field, visited over some nights, with real movers and false detections."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from thor_stream.astro import frames
from thor_stream.astro.bands import v_minus_band
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.observers import earth_states, observer_states
from thor_stream.astro.sites import night_end_mjd_utc
from thor_stream.astro.time import utc_to_tdb
from thor_stream.columns import DETECTION_COLUMNS, STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.simulation.populations import place

_IMPACT_AU_DAY = 0.006  # 10 km/s


@dataclass(frozen=True)
class Survey:
    populations: Mapping[str, int] = field(default_factory=lambda: {"main-belt": 100})
    """How many objects of each population lie in the field halfway through the survey. They may drift out."""
    centre_deg: tuple[float, float] | None = None
    """RA and Dec of the field. Without it the field lies on the ecliptic, at `elongation_deg`."""
    elongation_deg: float = 180.0
    """Degrees east of the Sun, halfway through the survey."""
    width_deg: float = 8.0
    first_night: int = 59100
    nights: Sequence[int] = (0, 2, 4, 6, 8, 10, 12)
    """The nights observed, counted from `first_night`."""
    visits: int = 2
    """Exposures a night, centred on local midnight whatever the field's altitude."""
    visit_gap_minutes: float = 30.0
    sites: Sequence[str] = ("I41",)
    """Observatories, which take the nights in turn."""
    sigma_arcsec: float = 0.1
    detection_probability: float = 1.0
    false_per_deg2: float = 0.0
    """False detections in each exposure."""
    magnitudes: bool = True
    mag_err: float = 0.13
    seed: int = 0
    mag_range: tuple[float, float] = (18.0, 20.5)
    """Of objects halfway through the survey, and of false detections."""
    impactors: int = 0
    """Boulders that strike a day after the last night. They are in every exposure in which they are bright enough."""

    def __post_init__(self) -> None:
        if not (len(self.nights) and len(self.sites) and self.visits >= 1):
            raise InputError("A simulated survey needs at least one night, one site and one visit a night.")
        if (self.visits - 1) * self.visit_gap_minutes > 720:
            raise InputError("The visits span over 12 hours. Lower visits or visit_gap_minutes.")
        if not 0 < self.width_deg <= 90:
            raise InputError(f"width_deg is {self.width_deg}. Give a width above 0 and up to 90.")


@dataclass(frozen=True)
class Simulation:
    detections: pd.DataFrame
    """DETECTION_COLUMNS, in order of time. Neither the ids nor the order say what is real."""
    labels: pd.DataFrame
    """obs_id, label and population, row for row. Both are empty for a false detection."""
    orbits: pd.DataFrame
    """The first eight orbit columns, h_mag, label and population."""


@dataclass(frozen=True)
class _Field:
    """A square on the plane that touches the sky at the field's centre."""

    axes: np.ndarray  # rows: centre, east, north; ecliptic
    half_side: float

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        offsets = random.uniform(-self.half_side, self.half_side, (count, 2))
        directions = self.axes[0] + offsets @ self.axes[1:]
        return frames.normalized(directions)

    def holds(self, directions: np.ndarray) -> np.ndarray:
        local = directions @ self.axes.T
        return np.abs(local[:, 1:]).max(axis=1) <= self.half_side * local[:, 0]


def simulate(survey: Survey) -> Simulation:
    """Observe the survey. Positions are n-body, with Gaussian errors; the same survey gives the same tables."""
    random = np.random.default_rng(survey.seed)
    exposures = _exposures(survey)
    middle_mjd_utc = (exposures.mjd_utc.min() + exposures.mjd_utc.max()) / 2
    observer = observer_states(survey.sites[0], np.array([middle_mjd_utc]))[0, :3]
    sky = _field(survey, observer)
    orbits = _orbits(survey, sky, observer, middle_mjd_utc, random)

    parts = [_false_detections(survey, sky, exposures, random)]
    if len(orbits):
        parts += [_real_detections(survey, sky, orbits, own, random) for _, own in exposures.groupby("observatory")]
    if survey.impactors:
        doomed, sure = _impactors(survey, sky, exposures, len(orbits), random), replace(survey, detection_probability=1)
        seen = [_real_detections(sure, sky, doomed, own, random) for _, own in exposures.groupby("observatory")]
        parts += [rows[rows["mag"] < survey.mag_range[1]] for rows in seen]
        orbits = pd.concat([orbits, doomed], ignore_index=True) if len(orbits) else doomed
    rows = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    rows = rows.iloc[random.permutation(len(rows))].sort_values("mjd_utc", kind="stable", ignore_index=True)
    rows["obs_id"] = np.arange(1, len(rows) + 1, dtype=np.int64)
    rows["sigma_ra_arcsec"] = rows["sigma_dec_arcsec"] = float(survey.sigma_arcsec)
    rows["mag_err"] = survey.mag_err
    if not survey.magnitudes:
        rows = rows.assign(mag=np.nan, mag_err=np.nan, band="")
    return Simulation(rows[list(DETECTION_COLUMNS)], rows[["obs_id", "label", "population"]], orbits)


def _exposures(survey: Survey) -> pd.DataFrame:
    rows = []
    for turn, night in enumerate(sorted(set(survey.nights))):
        code = survey.sites[turn % len(survey.sites)]
        midnight = night_end_mjd_utc(survey.first_night + night, code) - 0.5
        for visit in range(survey.visits):
            minutes = (visit - (survey.visits - 1) / 2) * survey.visit_gap_minutes
            rows.append((midnight + minutes / 1440, code, "rg"[(turn + visit) % 2]))
    return pd.DataFrame(rows, columns=["mjd_utc", "observatory", "band"])


def _field(survey: Survey, observer: np.ndarray) -> _Field:
    if survey.centre_deg is None:
        longitude = np.arctan2(-observer[1], -observer[0]) + np.radians(survey.elongation_deg)
        ra_deg, dec_deg = frames.sky_angles(np.array([[np.cos(longitude), np.sin(longitude), 0.0]]))
    else:
        ra_deg, dec_deg = np.array(survey.centre_deg, dtype=float)[:, None]
    return _Field(np.vstack(_triads(ra_deg, dec_deg)), np.tan(np.radians(survey.width_deg / 2)))


def _triads(ra_deg: np.ndarray, dec_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors towards each position, and to its east and north."""
    towards, east = frames.directions(ra_deg, dec_deg), frames.east_axes(ra_deg)
    return towards, east, np.cross(towards, east)


def _orbits(
    survey: Survey, sky: _Field, observer: np.ndarray, mjd_utc: float, random: np.random.Generator
) -> pd.DataFrame:
    states = [place(name, observer, sky.draw(count, random), random) for name, count in survey.populations.items()]
    orbits = pd.DataFrame(np.vstack([np.empty((0, 6)), *states]), columns=list(STATE_COLUMNS))
    orbits.insert(0, "orbit_id", np.arange(1, len(orbits) + 1))
    orbits.insert(1, "mjd_tdb", utc_to_tdb(np.array([mjd_utc]))[0])
    orbits["h_mag"] = 0.0
    if len(orbits):
        dimming = ephemeris(orbits, survey.sites[0], np.array([mjd_utc])).v_mag.to_numpy()
        orbits["h_mag"] = random.uniform(*survey.mag_range, len(orbits)) - dimming
    names = [name for name, count in survey.populations.items() for _ in range(count)]
    orbits["label"] = [f"{name}-{number}" for number, name in enumerate(names, 1)]
    orbits["population"] = names
    return orbits


def _impactors(
    survey: Survey, sky: _Field, exposures: pd.DataFrame, before: int, random: np.random.Generator
) -> pd.DataFrame:
    """In the middle of the field on the last night, brighter than anything, and falling straight at the Earth."""
    count, last = survey.impactors, exposures.iloc[-1]
    mjd_tdb, towards = utc_to_tdb(np.array([last.mjd_utc])), _Field(sky.axes, sky.half_side / 2).draw(count, random)
    states = earth_states(mjd_tdb) + _IMPACT_AU_DAY * np.hstack([towards, -towards])
    orbits = pd.DataFrame(states, columns=list(STATE_COLUMNS)).assign(h_mag=0.0)
    orbits.insert(0, "orbit_id", before + np.arange(1, count + 1))
    orbits.insert(1, "mjd_tdb", mjd_tdb[0])
    orbits["h_mag"] = survey.mag_range[0] - 1 - ephemeris(orbits, last.observatory, [last.mjd_utc]).v_mag.to_numpy()
    return orbits.assign(label=[f"impactor-{number}" for number in orbits["orbit_id"]], population="impactor")


def _real_detections(
    survey: Survey, sky: _Field, orbits: pd.DataFrame, exposures: pd.DataFrame, random: np.random.Generator
) -> pd.DataFrame:
    seen = ephemeris(orbits, exposures.observatory.iloc[0], exposures.mjd_utc.to_numpy())
    towards, east, north = _triads(seen.ra_deg.to_numpy(), seen.dec_deg.to_numpy())
    errors = random.normal(0, np.radians(survey.sigma_arcsec / 3600), (2, len(seen), 1))
    rows = exposures.iloc[np.tile(np.arange(len(exposures)), len(orbits))].reset_index(drop=True)
    rows["ra_deg"], rows["dec_deg"] = frames.sky_angles(towards + errors[0] * east + errors[1] * north)
    rows["mag"] = (
        seen.v_mag.to_numpy() - v_minus_band(rows.band.to_numpy()) + random.normal(0, survey.mag_err, len(seen))
    )
    for column in ("label", "population"):
        rows[column] = np.repeat(orbits[column].to_numpy(), len(exposures))
    return rows[sky.holds(towards) & (random.random(len(seen)) < survey.detection_probability)]


def _false_detections(
    survey: Survey, sky: _Field, exposures: pd.DataFrame, random: np.random.Generator
) -> pd.DataFrame:
    counts = random.poisson(survey.false_per_deg2 * survey.width_deg**2, len(exposures))
    rows = exposures.iloc[np.repeat(np.arange(len(exposures)), counts)].reset_index(drop=True)
    rows["ra_deg"], rows["dec_deg"] = frames.sky_angles(sky.draw(len(rows), random))
    return rows.assign(mag=random.uniform(*survey.mag_range, len(rows)), label="", population="")
