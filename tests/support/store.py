"""The one real store that a test process shares."""

import os

from tests.support.ceph import ceph
from tests.support.seaweed import seaweed


def store():
    """SeaweedFS, or Ceph with S3SHIELD_TEST_STORE=ceph, started at first use. See `s3.Store`."""
    return {"seaweedfs": seaweed, "ceph": ceph}[
        os.environ.get("S3SHIELD_TEST_STORE", "seaweedfs")
    ]()
