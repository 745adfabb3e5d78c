"""Settings of decoding and of the intake."""

from pydantic import Field

from thor_stream.section import Section


class IngestSettings(Section):
    include_known: bool = False
    """Let alerts that name a known object into the pool."""
    future_tolerance_hours: float = Field(1.0, ge=0)
    """An alert dated further ahead of the clock is quarantined, and taken in when its time comes."""
    stray_alerts: int = Field(50, ge=0)
    """Up to so many alerts, dated well after the last full night, do not move the window. 0 turns this guard off."""
    stamps: bool = True
    """Keep a stamp of 2 kB from the difference image of each detection in the pool or in an orbit."""
    max_unknown_schema: int = Field(100, ge=0)
    """So many messages with one unknown schema id are quarantined. After that the stream waits for the schema."""
    max_packet_bytes: int = Field(16 * 2**20, ge=1024, le=2**29)
    """A larger packet is quarantined unread. ZTF's reach 100 kB, and Rubin's 500 kB."""
    max_decompressed_bytes: int = Field(64 * 2**20, ge=1024, le=2**30)
    """A packet whose compressed blocks expand to more is quarantined."""
    max_schema_bytes: int = Field(256 * 2**10, ge=1024)
    """A packet with a longer schema is quarantined. ZTF's is about 23 kB."""
    max_schema_depth: int = Field(32, ge=4, le=100)
    """A packet whose types nest deeper is quarantined. ZTF's nest 6 deep."""
    quarantine_megabytes: float = Field(256.0, ge=0)
    """The space for quarantined packets. Past it the oldest are dropped, and stay counted."""
