"""Settings of the connection to a broker."""

from datetime import date
from typing import Annotated

from pydantic import BeforeValidator, Field

from thor_stream.section import Section


def _flattened(table: object, prefix: str = "") -> object:
    """TOML reads an unquoted sasl.username as a table in a table."""
    if not isinstance(table, dict):
        return table
    flat: dict = {}
    for key, value in table.items():
        inner = _flattened(value, f"{prefix}{key}.")
        flat |= inner if isinstance(inner, dict) else {prefix + key: inner}
    return flat


ClientProperties = Annotated[dict[str, str | bool | int | float], BeforeValidator(_flattened)]


class KafkaSettings(Section):
    bootstrap_servers: str = Field("127.0.0.1:9092", min_length=1)
    """Brokers as HOST:PORT, with commas between them."""
    topics: tuple[str, ...] = ()
    """Topics to read in place of the stream's own."""
    group_id: str = Field("thor-stream", min_length=1)
    """The consumer group to which offsets are mirrored, for lag tools. The store's own offsets are what counts."""
    lookback_days: int = Field(15, ge=1)
    """How many days of dated topics to read, back from the newest. After an outage, the days missed are read too."""
    since: date | None = None
    """The first date whose topic a new store reads, in place of `lookback_days`."""
    discovery_seconds: float = Field(10.0, gt=0)
    """How often to look for new topics and partitions."""
    client: ClientProperties = Field(default_factory=dict, exclude=True, repr=False)
    """Any librdkafka properties, such as those of SASL and TLS. `${NAME}` is read from the environment."""
