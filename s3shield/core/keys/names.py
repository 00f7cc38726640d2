"""Tenant ids can be any text, but key services allow few characters in a name.

A name that a service cannot hold is spelled in hex, so no two names ever share a key and none can
reach into a URL's path.
"""

import re
from contextlib import suppress

from s3shield.core.crypto import name_bytes

_PREFIX = "hex--"


def spell(name: str, valid: re.Pattern[str]) -> str:
    if valid.fullmatch(name) and not name.startswith(_PREFIX):
        return name
    return _PREFIX + name_bytes(name).hex()


def read_spelling(spelled: str, valid: re.Pattern[str]) -> str | None:
    """The name that is spelled so, if any is."""
    name = spelled
    if spelled.startswith(_PREFIX):
        with suppress(ValueError):
            name = bytes.fromhex(spelled.removeprefix(_PREFIX)).decode(errors="surrogatepass")
    return name if spell(name, valid) == spelled else None
