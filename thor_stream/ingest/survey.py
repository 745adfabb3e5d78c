"""What the decoder asks of a survey's module."""

from collections.abc import Mapping, Set
from importlib import import_module
from typing import Protocol, cast

from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.packets import Alert, Record
from thor_stream.ingest.surveys import check_survey


class Survey(Protocol):
    def paths(self, stream: Consumer) -> Mapping[str, str]:
        """The fields to read: each dotted path in a packet, and the name that its value has in a record."""

    def recognises(self, names: Set[str]) -> bool:
        """Whether a schema that has these of the names is this survey's."""

    def read(self, record: Record, stream: Consumer) -> Alert:
        """A record in our units and time scale, with the first cut that it fails."""

    def stamp(self, record: Record) -> bytes:
        """The stamp of a record that has a cutout. It may raise anything if the cutout is damaged."""


def survey_named(name: str) -> Survey:
    return cast(Survey, import_module(f"thor_stream.ingest.surveys.{check_survey(name)}"))
