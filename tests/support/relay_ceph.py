"""Ceph 16's departures from AWS, as manners for a relay before any store."""

from tests.support.relay_messages import error, put


def ceph_quirks(call, forward):
    if "TRAILER" in call.headers.get("x-amz-content-sha256", ""):
        return error(411, "MissingContentLength", "")
    if "x-amz-copy-source-server-side-encryption-customer-key" in call.headers:
        return error(501, "NotImplemented", "")
    if call.operation == "CreateMultipartUpload":
        put(call.headers, "x-amz-tagging", None)
    answer = forward(call)
    if answer.status == 403 and "x-amz-server-side-encryption-customer-key" in call.headers:
        keyless = call.copy()
        for name in ("algorithm", "key", "key-md5"):
            put(keyless.headers, f"x-amz-server-side-encryption-customer-{name}", None)
        if call.method in ("GET", "HEAD") and forward(keyless).status == 400:
            return error(400, "InvalidArgument", "The provided encryption key is wrong.")
    return answer
