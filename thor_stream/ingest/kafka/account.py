"""The account of one stream: every message has been read, or is owed, or lies in a recorded gap."""

import logging
import math
from collections.abc import Iterable
from typing import NamedTuple

from thor_stream.ingest.kafka.discovery import Listing
from thor_stream.ingest.kafka.partition import MEANING_OF_GAP, Cursor, Gap, Key, Position
from thor_stream.ingest.kafka.topics import REREAD, Request, TopicPlan

log = logging.getLogger(__name__)

_ABSENT_SECONDS = 5.0  # A broker that has just started may not list everything at once.
_DAYS_TO_CLOSE_A_DATE = 2  # Once a topic this much later exists, a survey adds nothing to a date's topic.


class Advance(NamedTuple):
    """What to store together with the packets that were read."""

    positions: list[Position]
    forgotten: list[Key]
    gaps: list[Gap]
    first_mjd: int | None
    outcomes: dict[int, str]
    """Of operators' requests, by action_id."""


class Account:
    """Holds a cursor for each partition from its first listing until it is read, or has gone with a gap."""

    def __init__(self, plan: TopicPlan, positions: Iterable[Position], resumed: bool = False) -> None:
        """Unless the stream is `resumed`, what expired before our first look was never owed."""
        self.plan = plan
        self._stored = {position[:2]: position for position in positions if plan.covers(position.topic)}
        self.cursors = {key: Cursor(*position) for key, position in self._stored.items()}
        self._resumed = resumed or bool(self.cursors)
        self._gaps: list[Gap] = []
        self._outcomes: dict[int, str] = {}
        self._absent: dict[Key, tuple[float, bool]] = {}
        """Since when, and whether it was watched at its end until then."""
        self._listed: frozenset[str] | None = None
        self._note_begun()

    def follow(self, listing: Listing, linked_night: int | None) -> bool:
        """Take in a new listing. True if a partition that we knew is no longer what it was."""
        keys = [key for key in listing.extents if self.plan.wants(key[0])]
        new = [key for key in keys if key not in self.cursors]
        grown = any(topic in self.plan.begun for topic, _ in new)
        self.cursors |= {key: Cursor(*key) for key in new}
        self._note_begun()
        replaced = [self._check_identity(self.cursors[key], listing) for key in keys]
        for index, request in enumerate(self.plan.requests):
            if not request.done:
                self._outcomes[request.action_id] = self._grant(request, listing)
                self.plan.requests[index] = request._replace(done=True)
        for cursor in list(self.cursors.values()):
            self._compare(cursor, listing)
        self._announce(listing, {topic for topic, _ in (keys if self._listed is None else new)})
        if linked_night is not None and not listing.refused:
            self._let_go(linked_night)
        self._resumed = self._resumed or all(cursor.high is not None for cursor in self.cursors.values())
        self._note_begun()
        return grown or any(replaced)

    def start_over(self, cursor: Cursor) -> None:
        self._record(cursor.gap_to("recreated", 0))
        cursor.move_to(0)
        cursor.high, cursor.read_before = None, 0

    def advance(self) -> Advance:
        """What has changed since the last call."""
        now = {key: cursor.position() for key, cursor in self.cursors.items()}
        moved = [position for key, position in now.items() if self._stored.get(key) != position]
        advance = Advance(moved, sorted(self._stored.keys() - now), self._gaps, self.plan.first_mjd, self._outcomes)
        self._stored, self._gaps, self._outcomes = now, [], {}
        return advance

    def _check_identity(self, cursor: Cursor, listing: Listing) -> bool:
        topic_id = listing.topic_ids.get(cursor.topic, cursor.topic_id)
        replaced = cursor.topic_id not in (None, topic_id)
        if replaced:
            self.start_over(cursor)
        if cursor.topic_id or cursor.verified or cursor.last_offset is None:  # or else the id may be a later log's
            cursor.topic_id = topic_id
        return replaced

    def _grant(self, request: Request, listing: Listing) -> str:
        cursors = [cursor for cursor in self.cursors.values() if self.plan.concerns(request, cursor.topic)]
        for cursor in cursors:
            if request.action == REREAD:
                cursor.read_before = max(cursor.read_before, cursor.next_offset)
                cursor.move_to(0)
                continue
            extent = listing.extents.get(cursor.key, "")
            high = 0 if isinstance(extent, str) else extent.high
            self._close(cursor, cursor.gap_to("skipped", max(high, cursor.next_offset)))
        topics = ", ".join(sorted({cursor.topic for cursor in cursors}))
        verb = "Reading {} again from the start" if request.action == REREAD else "Gave up {}"
        outcome = verb.format(topics) if topics else f"The broker lists no topic of this stream for {request.subject}"
        log.log(logging.INFO if topics else logging.WARNING, "%s", outcome)
        return outcome

    def _compare(self, cursor: Cursor, listing: Listing) -> None:
        extent = listing.extents.get(cursor.key)
        if extent is None and cursor.topic not in listing.refused:
            self._miss(cursor, listing)
            return
        self._absent.pop(cursor.key, None)
        if extent is None or isinstance(extent, str):
            cursor.fail(extent or listing.refused[cursor.topic], listing.asked_at)
            return
        cursor.high = extent.high
        # What was fetched before it expired may still be on its way, so a partition that is being read is let be.
        if extent.low > cursor.next_offset and not cursor.assigned:
            if self._resumed and extent.low > cursor.read_before:
                self._record(cursor.gap_to("retention", extent.low))
            elif not self._resumed and cursor.partition == 0:
                log.warning("The start of %s has expired. Files of its alerts can supply it.", cursor.topic)
            cursor.move_to(extent.low)

    def _miss(self, cursor: Cursor, listing: Listing) -> None:
        """What a deleted topic still held is unknown, unless we watched it lie finished until then."""
        at_end = cursor.caught_up_at >= listing.follows
        since, watched = self._absent.setdefault(cursor.key, (listing.asked_at, at_end))
        cursor.fail("the broker no longer lists it", since)
        if listing.asked_at - since < _ABSENT_SECONDS:
            return
        mjd = self.plan.date_of(cursor.topic)
        later = (self.plan.date_of(topic) or 0 for topic in listing.listed)
        closed = mjd is not None and max(later, default=0) >= mjd + _DAYS_TO_CLOSE_A_DATE
        self._close(cursor, None if closed and watched else cursor.gap_to("deleted", 0))

    def _close(self, cursor: Cursor, gap: Gap | None) -> None:
        if gap:
            self._record(gap)
        del self.cursors[cursor.key]
        self._absent.pop(cursor.key, None)

    def _let_go(self, linked_night: int) -> None:
        """A date behind the look-back is forgotten only when all of it has been read."""
        self.plan.follow(linked_night)
        unfinished = {c.topic for c in self.cursors.values() if c.error or c.lag or c.caught_up_at == -math.inf}
        for cursor in list(self.cursors.values()):
            if cursor.topic not in unfinished and self.plan.is_past(cursor.topic):
                self._close(cursor, None)

    def _announce(self, listing: Listing, opened: set[str]) -> None:
        if opened:
            log.info("Reading %s", name_topics(opened))
        elif self._listed is None and not listing.refused:
            log.info("The broker has none of the stream's topics yet")
        first_sight = frozenset() if self._resumed else listing.listed
        appeared = first_sight if self._listed is None else listing.listed - self._listed
        if old := {topic for topic in appeared if self.plan.is_past(topic) and not self.plan.wants(topic)}:
            log.warning("Not reading %s, from before the look-back. `thor-stream reread` would.", name_topics(old))
        self._listed = listing.listed

    def _note_begun(self) -> None:
        self.plan.begun = frozenset(topic for topic, _ in self.cursors)

    def _record(self, gap: Gap) -> None:
        self._gaps.append(gap)
        log.error("GAP in %s[%d] (%s): expected offset %d, resuming at %d: %s", *gap, MEANING_OF_GAP[gap.cause])


def name_topics(topics: Iterable[str]) -> str:
    names = sorted(set(topics))
    return ", ".join(names) if len(names) < 4 else f"{len(names)} topics, {names[0]} to {names[-1]}"
