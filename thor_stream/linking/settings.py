"""Settings of the search, the fits and attribution."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from thor_stream.section import Section


class SearchSettings(Section):
    population: Literal["default", "near-earth"] = "default"
    """`near-earth` searches deeper for close, fast objects, at several times the cost."""
    engine: Literal["hough", "dbscan"] = "hough"
    """`dbscan` is the paper's own clustering: a reference, far too slow for a survey."""
    incremental: bool = True
    """Search only tracks that involve a new detection. False searches the whole window every night."""
    measure_false_links: bool = False
    """Search the pool again with its nights scrambled, and count the orbits that chance alone gives."""
    max_track_days: float = Field(30, gt=2)
    """The longest time between the detections that start an orbit. It can then grow without limit."""
    stationary_arcsec: float = Field(0.7, ge=0)
    """A detection this near one of another night starts no orbit. Zero turns the test off."""
    crowded_per_deg2: float = Field(5000, gt=0)
    """A detection starts no orbit where its exposure is this dense."""
    crowded_factor: float = Field(60, gt=1)
    """Nor where it is this many times as dense as in the usual exposure, and above 200 per square degree."""
    effort: float = Field(1, gt=0)
    """Scales the work spent on unlikely tracks: those with long gaps, on odd orbits, in a dense pool."""
    max_steps_per_anchor: int = Field(2_000_000, gt=0)
    """The Hough transform gives up on a detection after this many steps for one test orbit."""
    max_steps_per_patch: int = Field(2_000_000_000, gt=0)
    """And on a patch after this many in one pass, for each 5,000 of its detections."""


class OrbitSettings(Section):
    min_detections: int = Field(5, ge=4, le=12)
    """Detections that an orbit needs."""
    min_nights: int = Field(3, ge=3, le=12)
    """Nights that an orbit needs."""
    min_significance: float = 1.8
    """The least log10 of the odds that a linkage is one object and not chance."""


class TestOrbitSettings(Section):
    __test__ = False

    file: Path | None = None
    """A table of test orbits, in the first eight columns of an orbits file, to use in place of the grid."""
    catalog: Path | None = None
    """A catalogue of known orbits from which to choose test orbits as the paper does, in place of the grid."""
    cell_area_deg2: float = Field(1000, gt=0, le=3000)
    """The area of sky that each of those gathers."""
    max_velocity_deg_day: float = Field(0.1, gt=0)
    """The largest velocity searched along each axis of their frames."""
    cluster_radius_deg: float = Field(0.005, gt=0)
    """How far from a straight line a cluster's detections may lie, for those test orbits and for DBSCAN."""
    velocity_bins: int = Field(300, ge=1)
    """Steps along each axis of DBSCAN's velocity grid."""


class FitSettings(Section):
    initial_orbit: Literal["test-orbit", "gauss"] = "test-orbit"
    """Where a cluster's fit starts. Gauss's method also takes over when a fit from the test orbit diverges."""
    max_gauss_reduced_chi2: float = Field(1e5, gt=0)
    """The worst initial orbit by Gauss's method that is passed on to differential correction."""
    max_reduced_chi2: float = Field(10, gt=0)
    """The worst corrected orbit that is accepted."""
    max_contamination: float = Field(0.3, ge=0, lt=1)
    """The largest share of a cluster's detections that may be dropped as outliers."""
    outlier_sigma: float = Field(8, gt=0)
    """A detection is an outlier this far from the orbit that the others give."""
    max_iterations: int = Field(12, ge=2)
    """Steps of differential correction."""
    n_body_arc_days: float = Field(40, ge=0)
    """Fits and predictions that span longer than this include the planets."""
    n_body_distance_au: float = Field(0.15, ge=0)
    """So do those of an object seen this near, and of one that is close to a giant planet."""


class ErrorSettings(Section):
    learn: bool = True
    """Learn each site's errors from the residuals of sure orbits. False takes the stated errors as they are."""


class AttributionSettings(Section):
    min_odds: float = Field(50, ge=1)
    """The least odds that a detection is the orbit's object and not a chance neighbour."""
    max_uncertainty_arcsec: float = Field(1800, gt=0)
    """No match is sought where the predicted one-sigma ellipse is longer. An orbit past it tonight goes dormant."""


class LinkSettings(Section):
    search: SearchSettings = SearchSettings()
    orbit: OrbitSettings = OrbitSettings()
    test_orbits: TestOrbitSettings = TestOrbitSettings()
    fit: FitSettings = FitSettings()
    errors: ErrorSettings = ErrorSettings()
    attribution: AttributionSettings = AttributionSettings()
