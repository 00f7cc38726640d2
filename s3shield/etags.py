"""ETags that do not pass for an MD5 of the data unless they are one. No I/O.

Clients compare an ETag of 32 hex digits with their own MD5, and leave one with a dash alone. So the
store's ETag gets a suffix that no multipart object has, and loses it again on the way in.
"""

import re

_MD5 = re.compile(r'("?)([0-9a-fA-F]{32})\1')
_MULTIPART = re.compile(r'-[1-9][0-9]*"?$')
_MASKED = re.compile(r"\b([0-9a-fA-F]{32})-0\b")


def looks_like_md5(etag: str) -> bool:
    return _MD5.fullmatch(etag) is not None


def is_multipart(etag: str) -> bool:
    return _MULTIPART.search(etag) is not None


def mask(etag: str) -> str:
    match = _MD5.fullmatch(etag)
    return f"{match[1]}{match[2]}-0{match[1]}" if match else etag


def unmask(etags: str) -> str:
    return _MASKED.sub(r"\1", etags)
