"""The API's JSON bodies, to and from bytes. No I/O.

Fields that we do not know are ignored, and request metadata is kept whole and never interpreted,
so KMS can add to either. Errors name a field but never quote its value.
"""

from binascii import a2b_base64, b2a_base64
from typing import Any

import orjson
from attrs import field, frozen

from s3shield.core.text import decode
from xks.errors import Error, XksError
from xks.routing import Operation

MAX_BODY_BYTES = 128 * 1024
MAX_TEXT_BYTES = 4300
MAX_AAD_BYTES = 8192
MAX_CIPHERTEXT_METADATA_BYTES = 20
MAX_METADATA_DEPTH = 16

Document = dict[str, Any]

_ALWAYS = ("kmsOperation", "kmsRequestId")
_REQUIRED_METADATA = {
    Operation.HEALTH: _ALWAYS,
    Operation.METADATA: (*_ALWAYS, "awsPrincipalArn"),
    Operation.ENCRYPT: (*_ALWAYS, "awsPrincipalArn", "kmsKeyArn"),
    Operation.DECRYPT: (*_ALWAYS, "awsPrincipalArn", "kmsKeyArn"),
}


@frozen
class EncryptRequest:
    plaintext: bytes = field(repr=False)
    aad: bytes = field(repr=False)
    wants_integrity_value: bool

    @classmethod
    def parse(cls, document: Document) -> "EncryptRequest":
        _expect(document, "encryptionAlgorithm", "AES_GCM")
        wants_value = document.get("ciphertextDataIntegrityValueAlgorithm") is not None
        if wants_value:
            _expect(document, "ciphertextDataIntegrityValueAlgorithm", "SHA_256")
        return cls(_sized(document, "plaintext", MAX_TEXT_BYTES), _aad(document), wants_value)


@frozen
class Ciphertext:
    metadata: bytes
    iv: bytes
    text: bytes
    tag: bytes

    @classmethod
    def parse(cls, document: Document) -> "Ciphertext":
        metadata = binary(document, "ciphertextMetadata", required=False)
        if len(metadata) > MAX_CIPHERTEXT_METADATA_BYTES:
            raise _invalid(f"ciphertextMetadata is over {MAX_CIPHERTEXT_METADATA_BYTES} bytes.")
        parsed = cls(
            metadata,
            binary(document, "initializationVector"),
            _sized(document, "ciphertext", MAX_TEXT_BYTES),
            binary(document, "authenticationTag"),
        )
        if not parsed.is_well_formed():
            message = "initializationVector must have 12 or 16 bytes, and authenticationTag 16."
            raise XksError(Error.INVALID_CIPHERTEXT, message)
        return parsed

    def is_well_formed(self) -> bool:
        return len(self.iv) in (12, 16) and len(self.tag) == 16

    def document(self) -> Document:
        return {
            "ciphertext": encode(self.text),
            "ciphertextMetadata": encode(self.metadata),
            "initializationVector": encode(self.iv),
            "authenticationTag": encode(self.tag),
        }


@frozen
class DecryptRequest:
    ciphertext: Ciphertext
    aad: bytes = field(repr=False)

    @classmethod
    def parse(cls, document: Document) -> "DecryptRequest":
        _expect(document, "encryptionAlgorithm", "AES_GCM")
        return cls(Ciphertext.parse(document), _aad(document))


def parse_body(body: bytes) -> Document:
    try:
        # A body sent from a file may be as an editor saved it.
        document = orjson.loads(body if body[:2] == b'{"' else decode(body))
    except ValueError:
        raise _invalid("The body is not JSON.") from None
    if not isinstance(document, dict):
        raise _invalid("The body is not a JSON object.")
    return document


def request_metadata(document: Document) -> Document:
    metadata = document.get("requestMetadata")
    if not isinstance(metadata, dict):
        raise _invalid("requestMetadata is required, as an object.")
    _check_depth(metadata, MAX_METADATA_DEPTH)
    return metadata


def require_metadata(metadata: Document, operation: Operation) -> None:
    for name in _REQUIRED_METADATA[operation]:
        if not isinstance(metadata.get(name), str):
            raise _invalid(f"requestMetadata.{name} is required, as a string.")


def encode(data: bytes) -> str:
    return b2a_base64(data, newline=False).decode()


def binary(document: Document, name: str, required: bool = True) -> bytes:
    text = document.get(name)
    if text is None:
        if required:
            raise _invalid(f"{name} is required.")
        return b""
    try:
        return a2b_base64(text, strict_mode=True)
    except (ValueError, TypeError):
        raise _invalid(f"{name} is not a string in standard Base64.") from None


def _sized(document: Document, name: str, limit: int, required: bool = True) -> bytes:
    value = binary(document, name, required)
    if len(value) > limit:
        raise XksError(Error.UNSUPPORTED_OPERATION, f"{name} is over {limit} bytes.")
    return value


def _aad(document: Document) -> bytes:
    return _sized(document, "additionalAuthenticatedData", MAX_AAD_BYTES, required=False)


def _expect(document: Document, name: str, value: str) -> None:
    if document.get(name) != value:
        raise _invalid(f"{name} must be {value}.")


def _check_depth(container: Document | list[Any], allowed: int) -> None:
    if not allowed:
        raise _invalid(f"requestMetadata is nested more than {MAX_METADATA_DEPTH} deep.")
    for value in container.values() if isinstance(container, dict) else container:
        if isinstance(value, (dict, list)):
            _check_depth(value, allowed - 1)


def _invalid(message: str) -> XksError:
    return XksError(Error.VALIDATION, message)
