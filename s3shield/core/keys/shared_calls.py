"""One call in flight for each key, shared by all who ask while it runs."""

from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class SharedCalls(Generic[K, V]):
    def __init__(self) -> None:
        self._waiting: dict[K, list[Deferred[V]]] = {}

    async def run(self, key: K, call: Callable[[], Coroutine[Any, Any, V]]) -> V:
        """A caller that is cancelled leaves the call running for the others."""
        outcome: Deferred[V] = Deferred()
        if key in self._waiting:
            self._waiting[key].append(outcome)
        else:
            self._waiting[key] = [outcome]
            Deferred.fromCoroutine(call()).addBoth(self._share, key)
        return await outcome

    def _share(self, outcome: Any, key: K) -> None:
        for waiting in self._waiting.pop(key):
            waiting.callback(outcome)
