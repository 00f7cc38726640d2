"""A thread of its own for blocking work that must keep its order and wait behind nothing else."""

from collections.abc import Callable
from functools import partial
from threading import Thread
from typing import Any, TypeVar

from twisted.internet.threads import deferToThreadPool
from twisted.python.threadpool import ThreadPool

T = TypeVar("T")


class OneThread:
    def __init__(self, reactor: Any, name: str) -> None:
        self._reactor = reactor
        self._name = name
        self._pool: Any = None

    async def run(self, call: Callable[..., T], *arguments: object) -> T:
        if self._pool is None:
            self._pool = ThreadPool(0, 1, self._name)
            # A disk that hangs must not keep the process from exiting.
            self._pool.threadFactory = partial(Thread, daemon=True)
            self._pool.start()
        return await deferToThreadPool(self._reactor, self._pool, call, *arguments)

    async def stop(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            # Stopping a pool joins its thread, so first let it run out of work.
            await deferToThreadPool(self._reactor, pool, bool)
            pool.stop()
