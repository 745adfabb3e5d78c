"""Our place in one partition, and the checks that it is still the log that we left."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple


class Position(NamedTuple):
    topic: str
    partition: int
    next_offset: int
    last_digest: str | None


class Gap(NamedTuple):
    topic: str
    partition: int
    cause: str  # "retention" or "recreated"
    expected_offset: int
    resumed_offset: int


def digest_of(message: Any) -> str:
    return hashlib.sha256(b"%d:" % message.timestamp()[1] + (message.value() or b"")).hexdigest()[:32]


@dataclass
class Cursor:
    topic: str
    partition: int
    next_offset: int = 0
    last_digest: str | None = None
    assigned: bool = False
    verified: bool = False
    """The log has been seen to hold what we last read from it."""
    answered: bool = False
    """It has sent a new message or its end since it was assigned."""
    lag: int = 0
    at_end_at: float = 0.0
    """When it was last seen to have nothing more."""
    retry_at: float = 0.0
    failures: int = 0

    @property
    def name(self) -> str:
        return f"{self.topic}[{self.partition}]"

    @property
    def position(self) -> Position:
        return Position(self.topic, self.partition, self.next_offset, self.last_digest)

    def start_offset(self, low: int, high: int) -> int:
        """Start on the last message that we read, to compare it, but never past the log's end.

        Not every broker objects to a fetch past the end, and some report the end too low. Reading to it settles both.
        """
        self.verified = self.next_offset <= low
        return max(low, min(self.next_offset, high) - 1)

    def jump(self, cause: str, offset: int) -> Gap:
        gap = Gap(self.topic, self.partition, cause, self.next_offset, offset)
        self.next_offset, self.last_digest = offset, None
        return gap

    def contradicted_by(self, message: Any) -> bool:
        """Whether a message from before our place shows that this is another log under the same name."""
        if self.verified or message.offset() != self.next_offset - 1:
            return False
        self.verified = self.last_digest in (None, digest_of(message))
        return not self.verified
