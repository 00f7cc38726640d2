"""The API's twelve errors, and which of them each key provider failure becomes."""

import re
from enum import Enum

from s3shield.core.keys import provider


class Error(Enum):
    VALIDATION = ("ValidationException", 400)
    INVALID_STATE = ("InvalidStateException", 400)
    INVALID_CIPHERTEXT = ("InvalidCiphertextException", 400)
    INVALID_KEY_USAGE = ("InvalidKeyUsageException", 400)
    AUTHENTICATION_FAILED = ("AuthenticationFailedException", 401)
    ACCESS_DENIED = ("AccessDeniedException", 403)
    KEY_NOT_FOUND = ("KeyNotFoundException", 404)
    INVALID_URI_PATH = ("InvalidUriPathException", 404)
    THROTTLING = ("ThrottlingException", 429)
    INTERNAL = ("InternalException", 500)
    UNSUPPORTED_OPERATION = ("UnsupportedOperationException", 501)
    DEPENDENCY_TIMEOUT = ("DependencyTimeoutException", 503)


_FROM_PROVIDER: dict[type, Error] = {
    provider.KeyNotFound: Error.KEY_NOT_FOUND,
    provider.KeyUsageDenied: Error.INVALID_KEY_USAGE,
    provider.KeyRefused: Error.INVALID_STATE,
    provider.InvalidCiphertext: Error.INVALID_CIPHERTEXT,
    provider.ProviderTimeout: Error.DEPENDENCY_TIMEOUT,
    provider.ProviderThrottled: Error.THROTTLING,
    provider.Unsupported: Error.UNSUPPORTED_OPERATION,
    provider.KeyFailure: Error.INTERNAL,
}


class XksError(Exception):
    """`message` goes to the caller; `rule`, which explains a denial, only to the audit log."""

    def __init__(
        self, error: Error, message: str, *, status: int | None = None, rule: str | None = None
    ) -> None:
        super().__init__(message)
        self.name, usual_status = error.value
        self.status = status or usual_status
        self.message = re.sub("[^ -~]", "?", message[:511])
        self.rule = rule

    @classmethod
    def from_failure(cls, failure: provider.KeyFailure) -> "XksError":
        kind = next(kind for kind in type(failure).__mro__ if kind in _FROM_PROVIDER)
        return cls(_FROM_PROVIDER[kind], str(failure))

    def document(self) -> dict[str, str]:
        return {"errorName": self.name, "errorMessage": self.message}
