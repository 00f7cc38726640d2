"""Work on many things at once, but not too many."""

from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from twisted.internet.defer import Deferred

T = TypeVar("T")


async def each(items: Iterable[T], work: Callable[[T], Awaitable[object]], limit: int) -> None:
    """After a failure nothing more is begun; it is raised once what had begun is over."""
    waiting = iter(items)
    failures: list[Exception] = []

    async def worker() -> None:
        for item in waiting:
            try:
                await work(item)
            except Exception as failure:
                failures.append(failure)
            if failures:
                return

    for running in [Deferred.fromCoroutine(worker()) for _ in range(limit)]:
        await running
    if failures:
        raise failures[0]
