"""Finds out what one object is and reads it, writing nothing, not even to heal it."""

from typing import Any

from attrs import frozen

from s3shield.core.http.messages import Body
from s3shield.core.keys.provider import InvalidCiphertext, KeyRefused
from s3shield.custody import ROUNDS, Tagged, Unreadable, too_busy
from s3shield.envelope import Envelope
from s3shield.shield import Shield
from s3shield.store.upstream import Location
from s3shield.tools.session import Session

# Answers that asking again will not change.
CLOSED = (Unreadable, KeyRefused, InvalidCiphertext)


@frozen
class Examined:
    tagged: Tagged
    # The one that opens the object. None if it is plain, or if nothing opens it.
    envelope: Envelope | None = None
    obstacle: Exception | None = None

    def opened(self) -> Envelope | None:
        if self.obstacle:
            raise self.obstacle
        return self.envelope

    @property
    def tags_are_right(self) -> bool:
        return self.envelope == self.tagged.envelope


async def examine(session: Session, location: Location) -> Examined:
    custody, call = session.shield.custody, session.call(location)
    tagged = await custody.read_tags(call)
    for _ in range(ROUNDS):
        try:
            context = session.context(location)
            found = await custody.find(tagged.pin(call), tagged.envelope, context, limit=None)
            examined = Examined(tagged, found)
        except CLOSED as error:
            examined = Examined(tagged, obstacle=error)
        if examined.tags_are_right and not examined.obstacle:
            return examined
        # An overwrite between the two questions looks like damage, so bad news is checked.
        if (tagged := await custody.read_tags(call)) == examined.tagged:
            return examined
    raise too_busy()


def describe(shield: Shield, envelope: Envelope | None) -> dict[str, Any]:
    return {
        "tenant": envelope and envelope.tenant,
        "mode": envelope and envelope.mode,
        "provider": envelope and envelope.wrapped.provider,
        "key_version": envelope and shield.keyring.version_of(envelope.wrapped),
    }


async def plaintext(session: Session, location: Location, envelope: Envelope | None) -> Body:
    """In `envelope` mode the first chunk has been authenticated by the time this returns."""
    protection = await session.shield.protections.unlock(envelope, session.context(location))
    return (await protection.get(session.call(location), "GET")).body


async def read_through(session: Session, body: Body) -> None:
    try:
        while await body.read():
            session.check_interrupt()
    finally:
        body.close()
