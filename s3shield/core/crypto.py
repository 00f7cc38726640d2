"""AES-256-GCM with a random nonce, and key derivation, in the forms the key providers share."""

import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from s3shield.core.keys.provider import InvalidCiphertext, Sealed

KEY_BYTES = 32
IV_BYTES = 12
TAG_BYTES = 16


def new_key() -> bytes:
    return os.urandom(KEY_BYTES)


def derive_key(key: bytes, purpose: bytes) -> bytes:
    return HKDF(SHA256(), KEY_BYTES, salt=None, info=purpose).derive(key)


def name_bytes(name: str) -> bytes:
    """Distinct bytes for every distinct name, even one that is not valid Unicode."""
    return name.encode(errors="surrogatepass")


def seal(cipher: AESGCM, version: int, plaintext: bytes, aad: bytes) -> Sealed:
    iv = os.urandom(IV_BYTES)
    output = cipher.encrypt(iv, plaintext, aad)
    return Sealed(version, iv, output[:-TAG_BYTES], output[-TAG_BYTES:])


def unseal(cipher: AESGCM, sealed: Sealed, aad: bytes) -> bytes:
    try:
        if len(sealed.tag) == TAG_BYTES:
            return cipher.decrypt(sealed.iv, sealed.ciphertext + sealed.tag, aad)
    except (InvalidTag, ValueError):
        pass
    raise InvalidCiphertext("the ciphertext was not made with this key and associated data")
