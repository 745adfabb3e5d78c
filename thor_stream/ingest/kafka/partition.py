"""Our place in one partition, and the checks that it is still the log that we left."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

Key = tuple[str, int]
"""A topic and a partition."""

MEANING_OF_GAP = {
    "retention": "messages expired unread",
    "recreated": "it is a new log, and whatever was unread in the old one is lost",
    "deleted": "the topic is gone, with whatever was unread in it",
    "skipped": "an operator gave the topic up",
}


class Position(NamedTuple):
    """A row of the store's offsets."""

    topic: str
    partition: int
    next_offset: int = 0
    last_digest: str | None = None
    last_offset: int | None = None
    topic_id: str | None = None
    read_before: int = 0


class Gap(NamedTuple):
    topic: str
    partition: int
    cause: str
    """A key of MEANING_OF_GAP."""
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
    last_offset: int | None = None
    topic_id: str | None = None
    read_before: int = 0

    last_message: Any = None
    """The newest that was read, until its digest is needed."""
    assigned: bool = False
    verified: bool = False
    """The log has been seen to hold what we last read from it."""
    answered: bool = False
    """It has sent a new message or its end since it was assigned."""
    at_end: bool = False
    """Its end is the last thing that it sent."""
    high: int | None = None
    """Where the log was last known to end."""
    goal: tuple[float, int] | None = None
    """A time, and the offset that must be reached to have everything published before it."""
    caught_up_at: float = -math.inf
    heard_at: float = 0.0
    error: str | None = None
    """Why it cannot be read. Only reading it clears this."""
    error_since: float = 0.0
    retry_at: float = 0.0
    failures: int = 0

    @property
    def key(self) -> Key:
        return self.topic, self.partition

    @property
    def lag(self) -> int:
        return max((self.high or 0) - self.next_offset, 0)

    def position(self) -> Position:
        self._digest()
        marks = (self.last_digest, self.last_offset, self.topic_id, self.read_before)
        return Position(self.topic, self.partition, self.next_offset, *marks)

    def start_offset(self, low: int, high: int) -> int:
        """Start on the last message that we read, to compare it, but never past the log's end.

        Not every broker objects to a fetch past the end, and some report the end too low. Reading to it settles both.
        """
        self._digest()
        self.verified = self.last_offset is None or self.last_offset < low
        return max(low, min(self.next_offset - 1 if self.last_offset is None else self.last_offset, high - 1))

    def take(self, message: Any) -> None:
        self.next_offset, self.last_message = message.offset() + 1, message
        self.answered, self.at_end, self.error, self.failures = True, False, None, 0

    def fail(self, error: str, since: float) -> None:
        self.error, self.error_since = error, self.error_since if self.error else since

    def gap_to(self, cause: str, offset: int) -> Gap:
        return Gap(self.topic, self.partition, cause, max(self.next_offset, self.read_before), offset)

    def move_to(self, offset: int) -> None:
        self.next_offset = offset
        self.last_digest = self.last_offset = self.last_message = self.goal = None
        self.caught_up_at = -math.inf

    def is_contradicted_by(self, message: Any) -> bool:
        """Whether a message, or the log's end, shows that this is another log under the same name."""
        if self.verified or self.last_offset is None:
            return False
        if not message.error() and message.offset() <= self.last_offset:
            self.verified = message.offset() == self.last_offset and digest_of(message) == self.last_digest
            return message.offset() == self.last_offset and not self.verified
        # Our last message is gone. Compaction does that too, which only the topic's id can tell.
        self.verified = self.topic_id is not None
        return not self.verified

    def _digest(self) -> None:
        if self.last_message is not None:
            self.last_digest, self.last_offset = digest_of(self.last_message), self.last_message.offset()
            self.last_message = None
