"""What an orbit must show to count as a discovery candidate."""

from pydantic import Field

from thor_stream.section import Section


class VettingSettings(Section):
    min_separated_detections: int = Field(5, ge=1)
    """Detections that must remain once close ones are thinned and stationary ones are discounted."""
    separation_minutes: float = Field(30.0, ge=0)
    """Detections closer in time than this count as one."""
    close_detection_weight: float = Field(0.5, ge=0, le=1)
    """What a group's second and third detections add, at strong significance. 0 is the filter of Moeyens et al."""
    min_significance: float = 3.5
    """The least log10 of the odds that a linkage is one object and not chance."""
    strong_significance: float = 10.0
    """The significance that grade A needs."""
    max_mag_scatter: float = Field(0.75, gt=0)
    """The most that brightness may scatter, in magnitudes, once distance, phase and band are allowed for."""
    stationary_radius_arcsec: float = Field(1.0, ge=0, le=60)
    """A detection is stationary if something was seen this close to it at another time. 0 turns the test off."""
    flag_sigmas: float = Field(2.0, ge=0)
    """An orbit is flagged as possibly near-Earth or hyperbolic within this many standard errors of being so."""
    complete_v_mag: float = 20.3
    """An asteroid that is brighter than this at an average opposition is flagged as too bright to be unknown."""
