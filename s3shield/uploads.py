"""Multipart uploads in progress, recorded in the config bucket so that any replica can go on."""

import hashlib
import json
from typing import Any

from attrs import field, frozen

from s3shield.binary import FormatError
from s3shield.core.cache import Cache
from s3shield.envelope import Envelope
from s3shield.errors import S3Error
from s3shield.store.call import Call
from s3shield.store.errors import StoreError
from s3shield.store.records import Records
from s3shield.store.upstream import Location
from s3shield.tags import Tags

VERSION = 1
PREFIX = "uploads/"


def record_id(location: Location, upload_id: str) -> str:
    identity = json.dumps([location.bucket, location.key, upload_id], separators=(",", ":"))
    return hashlib.sha256(identity.encode()).hexdigest()


async def has_ended(call: Call, upload_id: str) -> bool:
    """Whether the store says that it does not know the upload."""
    try:
        await call.aside({"uploadId": upload_id, "max-parts": "1"}).ask("GET")
    except StoreError as error:
        # Ceph 16 says the second.
        if error.code in ("NoSuchUpload", "NoSuchKey"):
            return True
        # A 400 is AWS wanting the SSE-C key of an upload that it knows.
        if error.status != 400:
            raise
    return False


@frozen(kw_only=True)
class Upload:
    location: Location
    upload_id: str
    # None if the object is to be stored in the clear.
    envelope: Envelope | None
    # The user's tags, for stores that drop them.
    tags: Tags = field(repr=False)
    chunk_size: int
    algorithm: str | None
    checksum_type: str | None
    started: float

    @property
    def parts_prefix(self) -> str:
        return f"parts/{record_id(self.location, self.upload_id)}/"

    def encode(self) -> bytes:
        record = {
            "version": VERSION,
            "bucket": self.location.bucket,
            "key": self.location.key,
            "upload_id": self.upload_id,
            "envelope": self.envelope and self.envelope.encode(),
            "tags": self.tags,
            "chunk_size": self.chunk_size,
            "algorithm": self.algorithm,
            "checksum_type": self.checksum_type,
            "started": self.started,
        }
        return json.dumps(record).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Upload":
        try:
            record: dict[str, Any] = json.loads(data)
            if record["version"] != VERSION:
                raise FormatError("the upload's record needs a later release")
            return cls(
                location=Location(record["bucket"], record["key"]),
                upload_id=record["upload_id"],
                envelope=None
                if record["envelope"] is None
                else Envelope.decode(record["envelope"]),
                tags=record["tags"],
                chunk_size=record["chunk_size"],
                algorithm=record["algorithm"],
                checksum_type=record["checksum_type"],
                started=record["started"],
            )
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise FormatError("the upload's record is damaged") from None


class Uploads:
    def __init__(self, records: Records) -> None:
        self._records = records
        # A record never changes, and the store itself refuses parts for an upload that has ended.
        self._known: Cache[str, Upload] = Cache(records.store.upstream.clock, capacity=2000)

    async def add(self, upload: Upload) -> None:
        name = PREFIX + record_id(upload.location, upload.upload_id)
        await self._records.put(name, upload.encode())
        self._known.put(name, upload)

    async def find(self, location: Location, upload_id: str) -> Upload | None:
        name = PREFIX + record_id(location, upload_id)
        upload = self._known.get(name)
        if upload is None and (data := await self._records.get(name)) is not None:
            upload = Upload.decode(data)
            self._known.put(name, upload)
        return upload

    async def get(self, location: Location, upload_id: str) -> Upload:
        if upload := await self.find(location, upload_id):
            return upload
        raise S3Error(
            404,
            "NoSuchUpload",
            "The upload has ended, or was not started through s3shield.",
            UploadId=upload_id,
        )

    def forget(self, location: Location, upload_id: str) -> None:
        self._known.forget(PREFIX + record_id(location, upload_id))

    async def remove(self, upload: Upload) -> None:
        name = PREFIX + record_id(upload.location, upload.upload_id)
        self._known.forget(name)
        # The upload's own record goes last, so that `repair` can finish an interrupted removal.
        parts = [part async for part in self._records.names(upload.parts_prefix)]
        await self._records.delete([*parts, name])
