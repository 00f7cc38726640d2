"""Visits every version of every object under a prefix, a page at a time and a few at once."""

from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import datetime
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element

from attrs import evolve, frozen

from s3shield.core.commands import CommandError
from s3shield.core.concurrency import each
from s3shield.store.call import Call
from s3shield.store.errors import StoreError
from s3shield.store.upstream import Location
from s3shield.tools.report import Finding, Report
from s3shield.tools.session import TROUBLES, Session, explain

_MARKERS = {
    "NextContinuationToken": "continuation-token",
    "NextKeyMarker": "key-marker",
    "NextVersionIdMarker": "version-id-marker",
}


@frozen
class Listed:
    location: Location
    stored_size: int
    latest: bool
    modified: float


def is_gone(error: Exception) -> bool:
    """Deleted, or behind a delete marker. A missing bucket is not that."""
    return isinstance(error, StoreError) and error.code in (
        *("NoSuchKey", "NoSuchVersion", "NotFound", "MethodNotAllowed"),
    )


async def is_versioned(call: Call) -> bool:
    """Whether the bucket has ever had versioning on."""
    try:
        answer = await call.aside({"versioning": ""}, Location(call.location.bucket)).ask("GET")
    except StoreError as error:
        if error.status == 501:
            return False
        raise
    return bool(answer.document().findtext("Status"))


async def pages(call: Call, versioned: bool, size: int = 1000) -> AsyncIterator[list[Listed]]:
    """What is under the call's location, taken as a prefix. Delete markers are left out."""
    bucket = call.location.bucket
    query = {"versions": ""} if versioned else {"list-type": "2"}
    query |= {"prefix": call.location.key, "encoding-type": "url", "max-keys": str(size)}
    markers: dict[str, str] = {}
    while True:
        page = (await call.aside(query | markers, Location(bucket)).ask("GET")).document()
        decode = unquote_plus if page.findtext("EncodingType") == "url" else str
        entries = page.iterfind("Version" if versioned else "Contents")
        yield [_listed(bucket, decode(entry.findtext("Key", "")), entry) for entry in entries]
        if page.findtext("IsTruncated") != "true":
            return
        previous = markers
        markers = {name: text for tag, name in _MARKERS.items() if (text := page.findtext(tag))}
        if "key-marker" in markers:
            markers["key-marker"] = decode(markers["key-marker"])
        if markers in ({}, previous):
            raise CommandError("the store cut its listing short, and did not say where to go on")


def _listed(bucket: str, key: str, entry: Element) -> Listed:
    return Listed(
        Location(bucket, key, entry.findtext("VersionId") or None),
        int(entry.findtext("Size", "0")),
        entry.findtext("IsLatest") != "false",
        datetime.fromisoformat(entry.findtext("LastModified", "")).timestamp(),
    )


async def attempt(location: Location, work: Awaitable[Finding]) -> Finding:
    """One object's trouble is reported, and stops no other."""
    try:
        return await work
    except TROUBLES as error:
        if not is_gone(error):
            return Finding("failed", explain(error))
        if "\ufffd" in location.key:
            return Finding("failed", "the store's listing garbles this name; give it as the prefix")
        return Finding("gone")


async def sweep(
    session: Session,
    place: Location,
    report: Report,
    work: Callable[[Listed], Awaitable[Finding]],
    concurrency: int,
) -> None:
    async def visit(listed: Listed) -> None:
        session.check_interrupt()
        report.add(listed.location, await attempt(listed.location, work(listed)))
        report.advance()

    call = session.call(place)
    async for page in pages(call, await is_versioned(call)):
        wanted = [_mended(it, place) for it in page if not session.shield.guard.covers(it.location)]
        report.expect(len(wanted))
        await each(wanted, visit, concurrency)


def _mended(listed: Listed, place: Location) -> Listed:
    """SeaweedFS lists a control character as U+FFFD. Within the prefix we know what it was."""
    key = listed.location.key
    if "\ufffd" not in key[: len(place.key)]:
        return listed
    return evolve(listed, location=evolve(listed.location, key=place.key + key[len(place.key) :]))


def is_under(place: Location, location: Location) -> bool:
    return location.bucket == place.bucket and location.key.startswith(place.key)
