"""SigV4 credentials: making them, writing them down for the KMS console, and checking requests."""

import base64
import re
import secrets
from collections.abc import Mapping
from hashlib import sha256
from typing import Any

from attrs import frozen

from s3shield.core.http.messages import Request
from s3shield.core.secret import Secret
from s3shield.core.sigv4 import Malformed, Mismatch, Signature, SignatureError
from xks.errors import Error, XksError
from xks.routing import API_PATH

SERVICE = "kms-xks-proxy"
MAX_SKEW_SECONDS = 300


@frozen(kw_only=True)
class Credential:
    access_key: str
    secret_key: Secret

    @classmethod
    def generate(cls) -> "Credential":
        return cls(
            access_key=base64.b32encode(secrets.token_bytes(15)).decode(),
            secret_key=Secret(base64.b64encode(secrets.token_bytes(36)).decode()),
        )

    def suits_kms(self) -> bool:
        return bool(
            re.fullmatch("[A-Z2-7]{20,30}", self.access_key)
            and re.fullmatch("[A-Za-z0-9+/=]{43,64}", self.secret_key.reveal())
        )

    def console_document(self, prefix: str) -> dict[str, Any]:
        return {
            "XksProxyUriPath": prefix + API_PATH,
            "XksProxyAuthenticationCredential": {
                "AccessKeyId": self.access_key,
                "RawSecretAccessKey": self.secret_key.reveal(),
            },
        }


def authenticate(
    request: Request, body: bytes, secret_keys: Mapping[str, Secret], now: float
) -> str:
    """The access key that signed the request."""
    try:
        signature = Signature.from_headers(request.headers)
        if signature.service != SERVICE:
            raise Malformed(f"The credential's service must be {SERVICE}.")
        secret_key = secret_keys.get(signature.access_key)
        if secret_key is None:
            raise Mismatch
        digest = sha256(body).hexdigest()
        signature.verify(
            "POST", request.target, request.headers, digest, secret_key, now, MAX_SKEW_SECONDS
        )
    except SignatureError as error:
        raise XksError(Error.AUTHENTICATION_FAILED, str(error)) from None
    return signature.access_key
