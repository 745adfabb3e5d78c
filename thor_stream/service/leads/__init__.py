"""A store's leads, for the commands, the Python API and the page. Users know lead 12 as "L12".

`reading` answers questions, `following` takes users' observations, and `fates` records and announces every change.
"""

from thor_stream.service.leads.fates import follow_detections
from thor_stream.service.leads.following import add_to_lead, remove_from_lead
from thor_stream.service.leads.reading import (
    LEAD_COLUMNS,
    Lead,
    lead_cloud,
    lead_ephemeris,
    lead_observations,
    lead_orbits,
    list_leads,
    read_lead,
)
from thor_stream.store.leads import is_lead_id

__all__ = [
    "LEAD_COLUMNS",
    "Lead",
    "add_to_lead",
    "follow_detections",
    "is_lead_id",
    "lead_cloud",
    "lead_ephemeris",
    "lead_observations",
    "lead_orbits",
    "list_leads",
    "read_lead",
    "remove_from_lead",
]
