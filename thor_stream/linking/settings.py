"""Settings of the search, the fits and attribution."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from thor_stream.section import Section


class SearchSettings(Section):
    population: Literal["default", "near-earth"] = "default"
    """`near-earth` adds a search for close, fast objects to the default one."""
    engine: Literal["hough", "dbscan"] = "hough"
    """`dbscan` is the paper's own clustering: a reference, far too slow for a survey."""
    incremental: bool = True
    """Search only tracks that involve a new detection. False searches the whole window every night."""
    measure_false_links: bool = False
    """Search the pool again with its nights scrambled, and count the orbits that chance alone gives."""


class OrbitSettings(Section):
    min_detections: int = Field(5, ge=4)
    """Detections that an orbit needs."""
    min_nights: int = Field(3, ge=3)
    """Nights that an orbit needs."""


class TestOrbitSettings(Section):
    __test__ = False

    file: Path | None = None
    """A table of test orbits, in the first eight columns of an orbits file, to use in place of the grid."""
    catalog: Path | None = None
    """A catalogue of known orbits from which to choose test orbits as the paper does, in place of the grid."""


class LinkSettings(Section):
    search: SearchSettings = SearchSettings()
    orbit: OrbitSettings = OrbitSettings()
    test_orbits: TestOrbitSettings = TestOrbitSettings()
