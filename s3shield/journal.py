"""The key journal: a second copy of every envelope, in the config bucket."""

import hashlib
import os
from typing import Any

from attrs import frozen

from s3shield.envelope import Envelope
from s3shield.store.records import Records
from s3shield.store.upstream import Location


@frozen(kw_only=True)
class JournalConfig:
    pass


class Journal:
    def __init__(self, reactor: Any, records: Records, config: JournalConfig) -> None:
        self._clock = reactor
        self._records = records

    def start(self) -> None:
        pass

    async def stop(self) -> None:
        pass

    async def record(self, location: Location, envelope: Envelope) -> None:
        name = f"{_prefix(location)}{self._clock.seconds():.6f}-{os.urandom(4).hex()}"
        await self._records.put(name, envelope.encode().encode())

    async def candidates(self, location: Location) -> list[Envelope]:
        names = [name async for name in self._records.names(_prefix(location))]
        return [Envelope.decode((await self._records.get(n) or b"").decode()) for n in names[::-1]]


def _prefix(location: Location) -> str:
    return f"journal/{hashlib.sha256(location.path.encode()).hexdigest()}/"
