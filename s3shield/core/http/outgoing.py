"""Messages turned into bytes, with no I/O.

The head travels with the first piece of the body, so a small message is one write. Whatever would
complete the message is handed out only after the body has reported a clean end.
"""

import re
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

from s3shield.core.http.messages import Body, Headers, Request, Response

_TOKEN = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_TARGET = re.compile(r"[!-~\x80-\xff]+")
_FRAMING = frozenset({"content-length", "transfer-encoding"})
_NOT_RELAYED = _FRAMING | {"connection", "keep-alive"}
_IRREGULAR = {"etag": "ETag", "content-md5": "Content-MD5", "www-authenticate": "WWW-Authenticate"}
_PHRASES = {status.value: status.phrase for status in HTTPStatus}


class InvalidHead(ValueError):
    """A head holds something HTTP cannot carry, such as a line break. Never quotes it."""


class WrongLength(Exception):
    """A body was shorter or longer than it said."""


class Outgoing:
    """Call `next` and send what it returns, until `finished`."""

    def __init__(self, head: bytes, body: Body | None, chunked: bool) -> None:
        self.finished = False
        self.body_bytes = 0
        self._head = head
        self._body = body
        self._chunked = chunked

    async def next(self) -> bytes:
        piece = b"" if self._body is None else await self._read(self._body)
        self.body_bytes += len(piece)
        self.finished = self.finished or not piece
        head, self._head = self._head, b""
        if self._chunked:
            return b"".join((head, b"%x\r\n" % len(piece), piece, b"\r\n"))
        return head + piece

    async def _read(self, body: Body) -> bytes:
        piece = await body.read()
        if body.length is not None and not self._chunked:
            missing = body.length - self.body_bytes - len(piece)
            if missing > 0 and not piece:
                raise WrongLength(f"a body of {body.length} bytes ended {missing} short")
            if missing < 0 or (missing == 0 and piece and await body.read()):
                raise WrongLength(f"a body ran past its {body.length} bytes")
            self.finished = missing == 0
        return piece


def encode_request(request: Request) -> Outgoing:
    method, headers, length = request.method, request.headers, request.body.length
    if not (_TOKEN.fullmatch(method) and _TARGET.fullmatch(request.target)):
        raise InvalidHead("the method or target holds a character that HTTP does not allow")
    lines = [f"{method} {request.target} HTTP/1.1", *_header_lines(headers, _FRAMING)]
    if length is None:
        lines.append("Transfer-Encoding: chunked")
    elif length or method in ("PUT", "POST", "PATCH") or "content-length" in headers:
        lines.append(f"Content-Length: {length}")
    return Outgoing(_join(lines), request.body, chunked=length is None)


def encode_response(
    response: Response, method: str, version: str, keep_alive: bool, now: float
) -> Outgoing:
    """For HTTP/1.0 a body of unknown length ends at the close, so it cannot be kept alive."""
    status, headers, length = response.status, response.headers, response.body.length
    lines = [f"HTTP/1.1 {status} {_PHRASES.get(status, '')}", *_header_lines(headers, _NOT_RELAYED)]
    if "date" not in headers:
        lines.append(_date_line(int(now)))
    if not keep_alive:
        lines.append("Connection: close")
    elif version == "1.0":
        lines.append("Connection: keep-alive")
    if status in (204, 304):
        return Outgoing(_join(lines), None, chunked=False)
    if method == "HEAD":
        if (described := headers.get("content-length", length)) is not None:
            lines.append(f"Content-Length: {described}")
        return Outgoing(_join(lines), None, chunked=False)
    chunked = length is None and version == "1.1"
    if chunked:
        lines.append("Transfer-Encoding: chunked")
    elif length is not None:
        lines.append(f"Content-Length: {length}")
    return Outgoing(_join(lines), response.body, chunked)


def _header_lines(headers: Headers, omit: frozenset[str]) -> list[str]:
    return [f"{_spell(name)}: {value}" for name, value in headers.items() if name not in omit]


@lru_cache(maxsize=256)
def _spell(name: str) -> str:
    """Clients take the case of `x-amz-meta-*` names as data, and S3 sends them in lower case."""
    if not _TOKEN.fullmatch(name):
        raise InvalidHead("a header's name holds a character that HTTP does not allow")
    if name != name.lower() and name.lower() in _NOT_RELAYED:
        raise InvalidHead("a framing header's name is not in lower case")
    return name if name.startswith("x-") else _IRREGULAR.get(name) or name.title()


@lru_cache(maxsize=1)
def _date_line(now: int) -> str:
    return f"Date: {formatdate(now, usegmt=True)}"


def _join(lines: list[str]) -> bytes:
    text = "".join(lines)
    if "\r" in text or "\n" in text or "\0" in text:
        raise InvalidHead("a header's value holds a line break or NUL")
    try:
        return "\r\n".join(lines).encode("latin-1") + b"\r\n\r\n"
    except UnicodeEncodeError:
        raise InvalidHead("a header's value is not Latin-1") from None
