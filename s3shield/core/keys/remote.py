"""JSON over HTTP, for every key service that speaks it.

One deadline covers a whole call, answers are bounded, and a call that ends badly takes its
connection with it. Redirects and cookies are ignored. Errors name the kind of fault, never the
bytes that were sent or received, since those hold keys.
"""

import json
from base64 import b64decode, b64encode
from collections.abc import Mapping
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import Any, NoReturn, TypeVar
from urllib.parse import urlsplit
from weakref import WeakSet

from attrs import field, frozen, validators
from OpenSSL import SSL
from service_identity import VerificationError
from treq.client import HTTPClient
from twisted.internet.defer import CancelledError, Deferred, succeed
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.client import (
    Agent,
    HTTPConnectionPool,
    PotentialDataLoss,
    RequestNotSent,
    RequestTransmissionFailed,
    ResponseDone,
    ResponseNeverReceived,
)
from twisted.web.iweb import IBodyProducer
from zope.interface import implementer

from s3shield.core.keys.provider import (
    KeyFailure,
    ProviderThrottled,
    ProviderTimeout,
    ProviderUnavailable,
)
from s3shield.core.tls import ClientTLS

T = TypeVar("T")

MAX_ANSWER_BYTES = 1 << 20


def check_url(url: str, allow_plain_http: bool = False) -> None:
    """Raise ValueError unless keys may be sent to `url`."""
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("the URL must look like https://host:port")
    if parts.username is not None or parts.query or parts.fragment:
        raise ValueError("the URL must have no user name, query or fragment")
    if parts.scheme == "http" and not (allow_plain_http or is_loopback(parts.hostname)):
        raise ValueError(
            "keys would cross the network in the clear: use https, or set allow-plain-http = true"
        )


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@frozen(kw_only=True)
class RemoteConfig:
    """The settings that all HTTP key services share."""

    url: str
    ca_file: Path | None = None
    certificate: Path | None = None
    private_key: Path | None = None
    timeout_seconds: float = field(default=5.0, validator=validators.gt(0))
    allow_plain_http: bool = False

    def __attrs_post_init__(self) -> None:
        check_url(self.url, self.allow_plain_http)
        if (self.certificate is None) != (self.private_key is None):
            raise ValueError("certificate and private-key go together")

    def service(self, reactor: Any) -> "JsonService":
        tls = ClientTLS(self.ca_file, self.certificate, self.private_key)
        return JsonService(reactor, self.url, tls, self.timeout_seconds)


class JsonService:
    """Every fault is raised as `ProviderUnavailable`."""

    def __init__(self, reactor: Any, base_url: str, tls: ClientTLS, timeout_seconds: float) -> None:
        self._reactor = reactor
        self._base_url = base_url
        self._tls = tls
        self._timeout_seconds = timeout_seconds
        self._pool = HTTPConnectionPool(reactor)
        self._pool.maxPersistentPerHost = 32
        self._pool.cachedConnectionTimeout = 50
        self._pool.retryAutomatically = False
        self._connections: WeakSet[Any] = WeakSet()

    async def call(
        self,
        method: str,
        path: str,
        body: Any = None,
        headers: Mapping[str, str] | None = None,
        *,
        resend: bool = True,
        limit: int = MAX_ANSWER_BYTES,
    ) -> tuple[int, Any]:
        """The status and the parsed answer, which is None if it is not JSON.

        A `body` of bytes goes as it is. With `resend`, a call whose connection dies before any
        answer is made once more, since the service may just have closed an idle connection.
        """
        if body is not None and not isinstance(body, bytes):
            body = json.dumps(body).encode()
        url = self._base_url.rstrip("/") + path if path else self._base_url
        fields = {"content-type": "application/json", "accept": "application/json"}
        fields.update(headers or {})

        async def ask() -> tuple[int, bytes]:
            try:
                return await self._exchange(method, url, fields, body, limit)
            except (ResponseNeverReceived, RequestTransmissionFailed, RequestNotSent) as error:
                if not resend or isinstance(_cause(error), CancelledError):
                    raise
            self._pool.closeCachedConnections()
            return await self._exchange(method, url, fields, body, limit)

        asking = Deferred.fromCoroutine(ask())
        try:
            status, answer = await asking.addTimeout(self._timeout_seconds, self._reactor, too_slow)
        except KeyFailure:
            raise
        except Exception as error:
            raise unreachable(error) from None
        try:
            return status, json.loads(answer)
        except (ValueError, RecursionError):
            return status, None

    async def _exchange(
        self, method: str, url: str, headers: dict[str, Any], body: bytes | None, limit: int
    ) -> tuple[int, bytes]:
        lease = _Lease(self._pool, self._connections)
        # A client for each call, so that no cookie outlives it.
        client = HTTPClient(Agent(self._reactor, self._tls, pool=lease), None, _BytesProducer)
        try:
            response = await client.request(
                method, url, headers=headers, data=body, allow_redirects=False, unbuffered=True
            )
            collector = _Collector(limit)
            response.deliverBody(collector)
            return response.code, await collector.finished
        except Exception:
            lease.abort()
            raise

    async def close(self) -> None:
        closed = self._pool.closeCachedConnections()
        # A polite TLS close waits for the peer, which may be hung.
        for connection in list(self._connections):
            _abort(connection)
        await closed


class _Lease:
    """One call's view of the pool. It remembers the connection, so that a fault can abort it."""

    persistent = True

    def __init__(self, pool: HTTPConnectionPool, connections: WeakSet[Any]) -> None:
        self._pool = pool
        self._connections = connections
        self._connection: Any = None

    def getConnection(self, key: object, endpoint: object) -> Deferred[Any]:
        connecting: Deferred[Any] = self._pool.getConnection(key, endpoint)
        return connecting.addCallback(self._remember)

    def _remember(self, connection: T) -> T:
        self._connection = connection
        self._connections.add(connection)
        return connection

    def abort(self) -> None:
        if self._connection is not None:
            _abort(self._connection)


def _abort(connection: Any) -> None:
    if connection.state != "CONNECTION_LOST":
        connection.transport.abortConnection()


@implementer(IBodyProducer)
class _BytesProducer:
    """Writes at once; treq's own producer waits for a turn of the global reactor."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.length = len(data)

    def startProducing(self, consumer: Any) -> Deferred[None]:
        consumer.write(self._data)
        return succeed(None)

    def pauseProducing(self) -> None:
        pass

    def resumeProducing(self) -> None:
        pass

    def stopProducing(self) -> None:
        pass


class _Collector(Protocol):
    def __init__(self, limit: int) -> None:
        self.finished: Deferred[bytes] = Deferred()
        self._limit = limit
        self._answer = bytearray()

    def dataReceived(self, data: bytes) -> None:
        if self.finished.called:
            return
        self._answer += data
        if len(self._answer) > self._limit:
            self.finished.errback(ProviderUnavailable("the key service's answer is too long"))

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if self.finished.called:
            return
        # An answer with no framing is safe to take: JSON that was cut short does not parse.
        if reason.check(ResponseDone, PotentialDataLoss):
            self.finished.callback(bytes(self._answer))
        else:
            self.finished.errback(reason)


def too_slow(result: object, seconds: float) -> NoReturn:
    """For `Deferred.addTimeout`."""
    raise ProviderTimeout(f"the key service did not answer within {seconds:g} s")


def unreachable(error: BaseException) -> ProviderUnavailable:
    cause = _cause(error)
    detail = type(cause).__name__
    if isinstance(cause, VerificationError):
        detail = "its certificate is for another name"
    elif isinstance(cause, SSL.Error):
        detail = "TLS failed"
        with suppress(LookupError, TypeError):
            detail += f", {cause.args[0][0][2]}"
    return ProviderUnavailable(f"the key service cannot be reached ({detail})")


def _cause(error: BaseException) -> BaseException:
    reasons = getattr(error, "reasons", None)
    return _cause(reasons[0].value) if reasons else error


def http_failure(status: int) -> ProviderUnavailable:
    """For an answer that says no more than its status."""
    kind = ProviderThrottled if status == 429 else ProviderUnavailable
    return kind(f"the key service answered with HTTP status {status}")


def malformed() -> ProviderUnavailable:
    return ProviderUnavailable("the key service's answer is malformed")


def find(answer: Any, *path: str) -> Any:
    """The value at `path` in a JSON answer, or None."""
    for key in path:
        answer = answer.get(key) if isinstance(answer, dict) else None
    return answer


def pick(kind: type[T], answer: Any, *path: str) -> T:
    """The value at `path` in a JSON answer, which must be there and be a `kind`."""
    value = find(answer, *path)
    if not isinstance(value, kind):
        raise malformed()
    return value


def pick_bytes(answer: Any, *path: str, length: int | None = None) -> bytes:
    try:
        value = b64decode(pick(str, answer, *path), validate=True)
    except ValueError:
        raise malformed() from None
    if length not in (None, len(value)):
        raise malformed()
    return value


def encode(data: bytes) -> str:
    return b64encode(data).decode()
