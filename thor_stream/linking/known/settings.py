"""Settings of attribution to a catalogue of known orbits."""

from pydantic import Field

from thor_stream.section import Section


class CatalogSettings(Section):
    radius_arcsec: float = Field(1.0, gt=0, le=120)
    """How far an asteroid may lie from its prediction. Four times the detection's error is added in quadrature."""
    comet_radius_arcsec: float = Field(8.0, gt=0, le=120)
    """The same for a comet, whose jets and coma move it."""
    max_brighter_mag: float = Field(3.0, gt=0)
    """A detection this much brighter than an asteroid can be is not that asteroid."""
    identify_radius_arcsec: float = Field(60.0, gt=0, le=600)
    """A discovery is marked as a catalogue object that moves with it, at up to this distance."""
