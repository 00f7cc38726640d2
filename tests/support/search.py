"""Looks for secrets in output, in the forms that a careless line of code would give them."""

import base64
import re
from collections import defaultdict
from urllib.parse import quote_from_bytes, unquote


def secrets_on_the_wire(calls):
    found = defaultdict(set)
    for call in calls:
        for name, value in call.headers.items():
            if name.lower().endswith(("-customer-key", "-customer-key-md5")):
                kind = "key's MD5" if name.lower().endswith("md5") else "SSE-C key"
                found[kind].add(base64.b64decode(value))
        text = f"{unquote(call.target)} {call.headers['authorization']}"
        found["signature"].update(re.findall(r"Signature=([\w+/=]{28,})", text))
        found["signature"].update(re.findall(rb'signature"\r\n\r\n(\S+)', call.body[:4096]))
        if call.bucket == "api" and call.answer:
            found["data key"].update(
                map(base64.b64decode, re.findall(rb'"dek": ?"([^"]{44})"', call.answer.body))
            )
    return dict(found)


def forms(secret):
    yield "raw", secret
    yield "repr", repr(secret)[2:-1].encode()
    yield "percent", quote_from_bytes(secret, safe="").encode()
    for text in secret.hex(), secret.hex().upper(), secret.hex(" "):
        yield "hex", text.encode()
    # Inside a longer message, a secret starts at any of three places in a group of base64.
    for skip in range(3):
        whole_groups = secret[skip : len(secret) - (len(secret) - skip) % 3]
        yield "base64", base64.b64encode(whole_groups)
        yield "base64", base64.urlsafe_b64encode(whole_groups)
        yield "base64", quote_from_bytes(base64.b64encode(whole_groups), safe="").encode()


def leaks(secrets, outputs):
    """The (kind, form, place) of each find. Both arguments are dicts: of sets, and of texts."""
    outputs = {place: _bytes(text) for place, text in outputs.items()}
    return sorted(
        {
            (kind, form, place)
            for kind, values in secrets.items()
            for value in values
            for form, needle in set(forms(_bytes(value)))
            for place, text in outputs.items()
            if needle in text
        }
    )


def _bytes(text):
    return text.encode() if isinstance(text, str) else text
