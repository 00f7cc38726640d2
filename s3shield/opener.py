"""Runs a read with the right key: the one remembered, else the one in the tags, else a healed one.

We never ask whether a key is right before using it. The read itself tells us, by `Misfit`, so a
recently read object costs one request.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from twisted.internet.interfaces import IReactorTime

from s3shield.core.cache import Cache
from s3shield.core.keys.provider import InvalidCiphertext, KeyRefused
from s3shield.credentials import Forbidden
from s3shield.custody import ROUNDS, Custody, Unreadable, too_busy
from s3shield.envelope import Envelope
from s3shield.errors import access_denied
from s3shield.modes.base import Misfit, Protection
from s3shield.modes.framing import Damaged
from s3shield.modes.protections import Protections
from s3shield.request import S3Request
from s3shield.store.call import Call
from s3shield.store.errors import StoreError
from s3shield.store.upstream import Location

T = TypeVar("T")
_MAYBE_THE_WRONG_ENVELOPE = (Misfit, Damaged, KeyRefused, InvalidCiphertext, Forbidden)


class Opener:
    def __init__(
        self, clock: IReactorTime, custody: Custody, protections: Protections, seconds: float
    ) -> None:
        self._custody = custody
        self._protections = protections
        # It lasts no longer than a cached key, so a move to another tenant is bounded likewise.
        self._remembered: Cache[Location, tuple[Envelope | None]] = Cache(clock, 20_000, seconds)

    def remember(self, location: Location, envelope: Envelope | None) -> None:
        self._remembered.put(location, (envelope,))

    async def read(
        self, request: S3Request, call: Call, action: Callable[[Protection], Awaitable[T]]
    ) -> tuple[Protection, T]:
        async def attempt(envelope: Envelope | None) -> tuple[Protection, T]:
            if envelope is not None:
                request.notes["tenant"] = envelope.tenant
                request.caller.require_read(envelope.tenant)
            protection = await self._protections.unlock(envelope, request.context)
            return protection, await action(protection)

        if remembered := self._remembered.get(call.location):
            with suppress(*_MAYBE_THE_WRONG_ENVELOPE):
                return await attempt(*remembered)
            self._remembered.forget(call.location)

        envelope = tagged = await self._first_guess(call)
        doubted = False
        for _ in range(ROUNDS):
            try:
                result = await attempt(envelope)
            except _MAYBE_THE_WRONG_ENVELOPE as failure:
                if request.caller.upstream is None:
                    raise access_denied("Encrypted objects are not served anonymously.") from None
                previous, tagged = tagged, (await self._custody.read_tags(call)).envelope
                if tagged not in (previous, envelope):
                    envelope = tagged
                    continue
                if isinstance(failure, Forbidden):
                    raise
                try:
                    actual = (await self._custody.heal(call, request.context)).envelope
                except Unreadable:
                    # Believed only the second time: overwrites can hide behind unchanged tags.
                    if doubted:
                        raise
                    doubted = True
                    continue
                if actual == envelope:
                    if not isinstance(failure, Misfit):
                        raise
                    if failure.error and (doubted or envelope):
                        raise failure.error from None
                    doubted = True
                envelope = actual
            else:
                self.remember(call.location, envelope)
                return result
        raise too_busy()

    async def _first_guess(self, call: Call) -> Envelope | None:
        try:
            return (await self._custody.read_tags(call)).envelope
        except StoreError as error:
            if error.transient:
                raise
            # The read itself gets the store's exact answer: a delete marker, a redirect, a denial.
            return None
