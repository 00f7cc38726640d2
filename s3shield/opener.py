"""Runs a read with the right key: the one remembered, else the one in the tags, else a healed one.

We never ask whether a key is right before using it. The read itself tells us, by `Misfit`, so a
recently read object costs one request.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from twisted.internet.interfaces import IReactorTime

from s3shield.core.cache import Cache
from s3shield.core.http.messages import Response
from s3shield.core.keys.provider import InvalidCiphertext, KeyRefused
from s3shield.credentials import Forbidden
from s3shield.custody import ROUNDS, Custody, Unreadable, too_busy
from s3shield.envelope import Envelope
from s3shield.errors import access_denied
from s3shield.modes.base import Misfit, Protection
from s3shield.modes.framing import Damaged, could_be_ciphertext
from s3shield.modes.protections import Protections
from s3shield.policy import Policy
from s3shield.request import S3Request
from s3shield.store.call import Call
from s3shield.store.errors import StoreError
from s3shield.store.sighting import Sighting
from s3shield.store.upstream import Location

Opened = tuple[Protection, Response]
Action = Callable[[Protection], Awaitable[Response]]
_MAYBE_THE_WRONG_ENVELOPE = (Misfit, Damaged, KeyRefused, InvalidCiphertext, Forbidden)


class Opener:
    def __init__(
        self,
        clock: IReactorTime,
        custody: Custody,
        protections: Protections,
        policy: Policy,
        seconds: float,
    ) -> None:
        self._custody = custody
        self._protections = protections
        self._policy = policy
        # It lasts no longer than a cached key, so a move to another tenant is bounded likewise.
        self._remembered: Cache[Location, tuple[Envelope | None]] = Cache(clock, 20_000, seconds)

    def remember(self, location: Location, envelope: Envelope | None) -> None:
        self._remembered.put(location, (envelope,))

    async def read(self, request: S3Request, call: Call, action: Action) -> Opened:
        async def attempt(envelope: Envelope | None) -> Opened:
            if envelope is not None:
                request.notes["tenant"] = envelope.tenant
                request.caller.require_read(envelope.tenant)
            protection = await self._protections.unlock(envelope, request.context)
            return protection, await action(protection)

        if remembered := self._remembered.get(call.location):
            with suppress(*_MAYBE_THE_WRONG_ENVELOPE):
                opened = await attempt(*remembered)
                if not _is_doubtfully_plain(*opened):
                    return self._admit(call, opened)
                opened[1].body.close()
            self._remembered.forget(call.location)
        opened = await self._search(request, call, attempt)
        self.remember(call.location, opened[0].envelope)
        return self._admit(call, opened)

    def _admit(self, call: Call, opened: Opened) -> Opened:
        protection, response = opened
        if protection.envelope or not self._policy.refuses_plain(call.location):
            return opened
        shows_no_data = response.status == 304 or Sighting.of(response.headers).stored_size == 0
        # We store these in the clear ourselves, since the store cannot encrypt them.
        if shows_no_data and self._protections.traits.is_folder(call.location):
            return opened
        response.body.close()
        raise access_denied("The mapping covers this object, and it is not encrypted.")

    async def _search(
        self,
        request: S3Request,
        call: Call,
        attempt: Callable[[Envelope | None], Awaitable[Opened]],
    ) -> Opened:
        envelope = tagged = await self._first_guess(call)
        doubted = False
        for _ in range(ROUNDS):
            try:
                opened = await attempt(envelope)
            except _MAYBE_THE_WRONG_ENVELOPE as failure:
                if request.caller.upstream is None:
                    raise access_denied("Encrypted objects are not served anonymously.") from None
                previous, tagged = tagged, (await self._custody.read_tags(call)).envelope
                if tagged not in (previous, envelope):
                    envelope = tagged
                    continue
                if isinstance(failure, Forbidden):
                    raise
                # A verdict is believed the second time: overwrites can hide behind unchanged tags.
                doubted, certain = True, doubted
                try:
                    actual = (await self._custody.heal(call, request.context)).envelope
                except Unreadable:
                    if certain:
                        raise
                    continue
                if actual == envelope and not isinstance(failure, Misfit):
                    raise
                if (
                    isinstance(failure, Misfit)
                    and failure.error
                    and actual == envelope
                    and (certain or envelope)
                ):
                    raise failure.error from None
                envelope = actual
            else:
                if not _is_doubtfully_plain(*opened):
                    return opened
                envelope = await self._second_opinion(request, call, opened[1])
                if envelope is None:
                    return opened
        raise too_busy()

    async def _second_opinion(
        self, request: S3Request, call: Call, response: Response
    ) -> Envelope | None:
        """Finds ciphertext that has lost both its tags and its marker, and closes its response."""
        try:
            if await self._custody.find(call, None, request.context) is None:
                return None
            envelope = (await self._custody.heal(call, request.context)).envelope
        except BaseException:
            response.body.close()
            raise
        if envelope is not None:
            response.body.close()
        return envelope

    async def _first_guess(self, call: Call) -> Envelope | None:
        try:
            return (await self._custody.read_tags(call)).envelope
        except StoreError as error:
            if error.transient:
                raise
            # The read itself gets the store's exact answer: a delete marker, a redirect, a denial.
            return None


def _is_doubtfully_plain(protection: Protection, response: Response) -> bool:
    if protection.envelope or not response.ok:
        return False
    return could_be_ciphertext(Sighting.of(response.headers).stored_size or 0)
