"""What has been learned of each site's astrometry and clock, and how that is put to the user."""

import math
from typing import NamedTuple

from thor_stream.astro.dates import date_of

# Stated errors within this factor of the truth are as good as surveys' usually are.
_NOTABLE_FACTOR = 1.5
_ALIKE_FACTOR = 1.2  # a figure that has changed by less is no news
_NOTABLE_DETECTIONS = 15  # with fewer, a site's figures are mostly those of the other sites
# A shutter, or a time rounded to five decimals of a day, is good to about a second.
USUAL_TIMING_SECONDS = 0.5
_NOTABLE_SECONDS = 2.0
_CLOCK_SIGMAS = 4.0
PRIOR_FREEDOM = 6.0  # what was believed of a site's errors before they were measured counts as this many residuals
_FREEDOM_PER_DETECTION = 1.4  # two, less what an orbit of ten takes up


class SiteErrors(NamedTuple):
    """A detection's error is hypot(scale * its sigma, floor). Along its track, its rate times the timing error adds."""

    observatory: str
    sigma_assumed: bool  # a site's detections with and without errors of their own are learned apart
    scale: float = 1.0
    floor_arcsec: float = 0.0
    timing_seconds: float = USUAL_TIMING_SECONDS
    stated_arcsec: float = math.nan  # the median sigma, as it was read
    detections: int = 0  # that these were learned from
    tail: float = 1.0  # widens covariances, for outliers and for the errors that a night's detections share

    @property
    def model(self) -> tuple[float, float, float]:
        return self.scale, self.floor_arcsec, self.timing_seconds

    @property
    def sigma_arcsec(self) -> float:
        """The error of the median detection."""
        return math.hypot(self.scale * self.stated_arcsec, self.floor_arcsec)

    @property
    def widening(self) -> float:
        """What makes a 3-sigma ellipse hold its 98.9%. Errors learned from few detections have Student's tails."""
        freedom = PRIOR_FREEDOM + _FREEDOM_PER_DETECTION * self.detections
        return max(self.tail, math.sqrt(freedom * math.expm1(9 / freedom)) / 3) if self.detections else 1.0

    @property
    def is_notable(self) -> bool:
        """Whether the site's own errors mislead. A default of ours is no claim of the site's."""
        factor = self.sigma_arcsec / self.stated_arcsec
        misstated = not self.sigma_assumed and max(factor, 1 / factor) > _NOTABLE_FACTOR
        return self.detections >= _NOTABLE_DETECTIONS and (misstated or self.timing_seconds > _NOTABLE_SECONDS)

    def is_like(self, other: "SiteErrors") -> bool:
        factors = self.sigma_arcsec / other.sigma_arcsec, self.timing_seconds / other.timing_seconds
        return all(1 / _ALIKE_FACTOR < factor < _ALIKE_FACTOR for factor in factors)

    def __str__(self) -> str:
        factor, source = self.sigma_arcsec / self.stated_arcsec, "assumed" if self.sigma_assumed else "stated"
        words = (
            f"Positions from {self.observatory} scatter by {self.sigma_arcsec:.2g} arcsec, {factor:.2g} times the "
            f"{source} error, over {self.detections:,} detections. Fits use scale {self.scale:.2f} and floor "
            f"{self.floor_arcsec:.2g} arcsec"
        )
        if self.timing_seconds > _NOTABLE_SECONDS:
            return f"{words}, and add {self.timing_seconds:.1f} s of motion along the track, for trails or a clock."
        return f"{words}."


class ClockOffset(NamedTuple):
    """How much later than the truth a site's times were on one night, by the catalogue objects that it saw."""

    observatory: str
    night: int
    offset_seconds: float
    sigma_seconds: float
    objects: int

    @property
    def is_notable(self) -> bool:
        return abs(self.offset_seconds) > _CLOCK_SIGMAS * self.sigma_seconds

    def __str__(self) -> str:
        return (
            f"Times from {self.observatory} on the night of {date_of(self.night)} are {abs(self.offset_seconds):.1f} "
            f"+/- {self.sigma_seconds:.1f} s {'late' if self.offset_seconds > 0 else 'early'}, "
            f"by {self.objects:,} catalogue objects."
        )
