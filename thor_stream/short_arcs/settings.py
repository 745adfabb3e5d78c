"""Which leads are kept, and which are announced."""

from pydantic import Field

from thor_stream.section import Section


class LeadSettings(Section):
    min_real: float = Field(0.05, gt=0, le=1)
    """The least `p_real` of a lead."""
    near_earth: float = Field(0.5, gt=0)
    """A lead is announced when `p_real` times `p_near_earth` reaches this. Above 1, none is."""
    impact: float = Field(0.05, gt=0)
    """And as a possible impactor when `p_real` times `p_impact` reaches this."""
