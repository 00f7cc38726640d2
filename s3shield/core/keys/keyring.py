"""All the configured providers behind one door: routing, caching and auto-creation.

An unwrapped key's age counts from the moment its provider was asked, not from the answer, and a
call in flight is shared only while it is that young. So no request that arrives more than
`cache-seconds` after a revocation is served, however slow the provider was.
"""

from collections.abc import Awaitable, Callable, Mapping
from hmac import compare_digest
from typing import Any, TypeVar

from attrs import define, frozen
from prometheus_client import Counter
from twisted.internet.defer import Deferred
from twisted.internet.task import LoopingCall
from twisted.python.failure import Failure

from s3shield.core.cache import Cache
from s3shield.core.keys.calls import Lanes, measured
from s3shield.core.keys.config import KeysConfig
from s3shield.core.keys.patterns import Patterns
from s3shield.core.keys.provider import (
    CallContext,
    KeyFailure,
    KeyNotFound,
    KeyProvider,
    Unsupported,
)

T = TypeVar("T")

UNWRAPS = Counter("s3shield_key_unwraps", "Data keys asked for, by source", ["source"])
_CACHED, _SHARED, _ASKED = (UNWRAPS.labels(source) for source in ("cache", "shared", "provider"))


@frozen
class WrappedKey:
    provider: str
    blob: bytes


@define
class _Unwrapping:
    asked_at: float
    askers: list[Deferred[bytes]]


class Keyring:
    def __init__(self, reactor: Any, config: KeysConfig) -> None:
        self._clock = reactor
        self._config = config
        self.providers: Mapping[str, KeyProvider] = {
            name: provider.build(reactor) for name, provider in config.providers.items()
        }
        self._routes = config.ordered_routes()
        self._patterns = Patterns(route.pattern for route in self._routes)
        self._lanes = Lanes(reactor, config.calls_per_tenant)
        self._started: list[KeyProvider] = []
        self._unwrapping: dict[tuple[str, WrappedKey], _Unwrapping] = {}
        self._cache: Cache[tuple[str, WrappedKey], tuple[bytes, float]] = Cache(
            reactor, config.cache_entries, config.cache_seconds
        )
        # So that an idle process does not hold data keys long after they have expired.
        self._sweeper = LoopingCall(self._cache.sweep)
        self._sweeper.clock = reactor

    async def start(self) -> None:
        for name, provider in self.providers.items():
            try:
                await provider.start()
            except Exception as error:
                await self.stop()
                if isinstance(error, KeyFailure):
                    raise type(error)(f"key provider {name!r}: {error}") from None
                raise
            self._started.append(provider)
        self._sweeper.start(max(self._config.cache_seconds, 1), now=False)

    async def stop(self) -> None:
        if self._sweeper.running:
            self._sweeper.stop()
        while self._started:
            await self._started.pop().stop()

    def route(self, name: str) -> str:
        index = self._patterns.first_match(name)
        if index is None:
            raise KeyNotFound(f"no key provider is routed for {name!r}")
        return self._routes[index].provider

    async def new_data_key(self, tenant: str, context: CallContext) -> tuple[bytes, WrappedKey]:
        provider, asked_at = self.route(tenant), self._clock.seconds()
        data_key, blob = await self._write(
            provider, "new_data_key", tenant, lambda keys: keys.new_data_key(tenant, context)
        )
        wrapped = WrappedKey(provider, blob)
        self._cache.put((tenant, wrapped), (data_key, asked_at))
        return data_key, wrapped

    async def unwrap(self, tenant: str, wrapped: WrappedKey, context: CallContext) -> bytes:
        entry = (tenant, wrapped)
        if (cached := self._cache.get(entry)) and self._is_fresh(cached[1]):
            _CACHED.inc()
            return cached[0]
        answer: Deferred[bytes] = Deferred()
        if (unwrapping := self._unwrapping.get(entry)) and self._is_fresh(unwrapping.asked_at):
            _SHARED.inc()
            unwrapping.askers.append(answer)
        else:
            _ASKED.inc()
            self._unwrapping[entry] = _Unwrapping(self._clock.seconds(), [answer])
            Deferred.fromCoroutine(self._answer_askers(tenant, wrapped, context))
        return await answer

    async def rewrap(
        self,
        tenant: str,
        wrapped: WrappedKey,
        context: CallContext,
        *,
        new_tenant: str | None = None,
        provider: str | None = None,
    ) -> WrappedKey:
        """The same data key under the current version of a key, proven to unwrap again."""
        owner = tenant if new_tenant is None else new_tenant
        target = self.route(owner) if provider is None else provider
        if target not in self.providers:
            raise KeyNotFound(f"there is no key provider named {target!r}")
        data_key = await self.unwrap(tenant, wrapped, context)

        def wrap(keys: KeyProvider) -> Awaitable[bytes]:
            # Some key services can move their own wrapped keys but cannot take in another's.
            if target == self._home(tenant, wrapped):
                return keys.rewrap(tenant, wrapped.blob, owner, context)
            return keys.wrap(owner, data_key, context)

        rewrapped = WrappedKey(target, await self._write(target, "wrap", owner, wrap))
        # The caller is about to overwrite the only other copy.
        if not compare_digest(await self.unwrap(owner, rewrapped, context), data_key):
            raise KeyFailure(f"the key provider {target!r} gave back a different data key")
        return rewrapped

    def version_of(self, wrapped: WrappedKey) -> int | None:
        provider = self.providers.get(wrapped.provider)
        return None if provider is None else provider.wrapped_version(wrapped.blob)

    async def ensure_key(self, name: str) -> None:
        """Create the key if it is missing. One that exists, even disabled, is left as it is."""
        provider = self.route(name)
        try:
            await self._call(provider, "describe", name, lambda keys: keys.describe(name))
        except (KeyNotFound, Unsupported):
            await self._call(provider, "create", name, lambda keys: keys.create(name))

    async def _answer_askers(self, tenant: str, wrapped: WrappedKey, context: CallContext) -> None:
        entry = (tenant, wrapped)
        outcome: Any
        unwrapping = self._unwrapping[entry]
        try:
            home = self._home(tenant, wrapped)
            outcome = await self._call(
                home, "unwrap", tenant, lambda keys: keys.unwrap(tenant, wrapped.blob, context)
            )
            self._cache.put(entry, (outcome, unwrapping.asked_at))
        except Exception:
            outcome = Failure()  # type: ignore[no-untyped-call]
        if self._unwrapping.get(entry) is unwrapping:
            del self._unwrapping[entry]
        for asker in unwrapping.askers:
            if not asker.called:
                asker.callback(outcome)

    def _home(self, tenant: str, wrapped: WrappedKey) -> str:
        return wrapped.provider if wrapped.provider in self.providers else self.route(tenant)

    def _is_fresh(self, asked_at: float) -> bool:
        return bool(0 <= self._clock.seconds() - asked_at < self._config.cache_seconds)

    async def _write(
        self, provider: str, operation: str, name: str, call: Callable[[KeyProvider], Awaitable[T]]
    ) -> T:
        try:
            return await self._call(provider, operation, name, call)
        except KeyNotFound:
            if not getattr(self._config.providers[provider], "auto_create", False):
                raise
        await self._call(provider, "create", name, lambda keys: keys.create(name))
        return await self._call(provider, operation, name, call)

    async def _call(
        self, provider: str, operation: str, name: str, call: Callable[[KeyProvider], Awaitable[T]]
    ) -> T:
        keys = self.providers[provider]
        answer = self._lanes.run(name, lambda: call(keys), self._config.timeout_seconds)
        return await measured(self._clock, provider, operation, answer)
