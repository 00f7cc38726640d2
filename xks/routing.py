"""From a request's method and path to a store's prefix, an operation and a key. No I/O."""

import re
from collections.abc import Container
from enum import StrEnum
from typing import NamedTuple

from xks.errors import Error, XksError

API_PATH = "/kms/xks/v1"
MAX_URI_PATH = 128
MAX_TARGET = 256

_TARGET = re.compile(f"(.*){API_PATH}/(?:health|keys/([^/]+)/(metadata|encrypt|decrypt))")
_PREFIX = re.compile(r"(/[A-Za-z0-9_-]+)*")
_KEY_ID = re.compile(r"[A-Za-z0-9._-]{1,128}")


class Operation(StrEnum):
    METADATA = "GetKeyMetadata"
    ENCRYPT = "Encrypt"
    DECRYPT = "Decrypt"
    HEALTH = "GetHealthStatus"


_OPERATIONS = {
    "metadata": Operation.METADATA,
    "encrypt": Operation.ENCRYPT,
    "decrypt": Operation.DECRYPT,
    None: Operation.HEALTH,
}


class Route(NamedTuple):
    prefix: str
    operation: Operation
    key_id: str  # Empty for GetHealthStatus.


def route(method: str, target: str, prefixes: Container[str]) -> Route:
    match = _TARGET.fullmatch(target) if len(target) <= MAX_TARGET else None
    if match is None or match[1] not in prefixes:
        raise XksError(Error.INVALID_URI_PATH, "No key store has an operation at this path.")
    if method != "POST":
        raise XksError(Error.UNSUPPORTED_OPERATION, "Only POST is allowed.", status=405)
    return Route(match[1], _OPERATIONS[match[3]], match[2] or "")


def is_key_id(text: str) -> bool:
    return _KEY_ID.fullmatch(text) is not None


def path_prefix(text: str) -> str:
    """A prefix as it appears in requests. Raises ValueError for one that KMS would refuse."""
    prefix = f"/{text.strip('/')}".rstrip("/")
    if not _PREFIX.fullmatch(prefix):
        raise ValueError("a path prefix may hold only letters, digits, '-', '_' and single slashes")
    if prefix.endswith(API_PATH):
        raise ValueError(f"a path prefix is the part before {API_PATH}: leave that out")
    if len(prefix + API_PATH) > MAX_URI_PATH:
        raise ValueError(
            f"a path prefix may have {MAX_URI_PATH - len(API_PATH)} characters at most"
        )
    return prefix
