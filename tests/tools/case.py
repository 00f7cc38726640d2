"""What the commands' tests share. They run the real `s3shield` on a real store, by a relay."""

import json
from functools import cache

from s3shield.journal import files
from s3shield.journal.files import Entry
from s3shield.tags import ReservedTags
from tests.integration.case import CHUNK, MIB, ProxyCase, sample
from tests.support.proxy import Proxy
from tests.support.relay import Relay

# Folders choose the mode as well as the tenant, so that one run of a command meets both modes.
MAPPING = [
    {"capture-tenant-regex": "[^/]+/(acme|globex|tenant-[^/]+)/envelope.*", "mode": "envelope"},
    {"capture-tenant-regex": "[^/]+/(acme|globex|tenant-[^/]+)/.*"},
]
MODES = ("sse-c", "envelope")
PARTS = [sample(5 * MIB), sample(100)]
AWKWARD = "a b+c%41&<é>?#"


def new_proxy(manners=None, **config):
    config = {"chunk_size": CHUNK, "keys": {"cache-seconds": 0}, **config}
    return Proxy(MAPPING, via=Relay(manners), **config)


shared_proxy = cache(new_proxy)


class ToolCase(ProxyCase):
    def make_proxy(self):
        return shared_proxy()

    @property
    def url(self):
        return f"s3://{self.bucket}"

    @property
    def completes_on_condition(self):
        return self.store.name != "ceph"

    def alone(self, manners=None, **config):
        """Goes on with a proxy, a relay and a config bucket that no other test uses."""
        self.proxy = new_proxy(manners, **config)
        self.relay, self.s3 = self.proxy.via, self.proxy.s3
        self.addCleanup(self.relay.stop)
        if self.proxy.child:
            self.addCleanup(self.proxy.stop)

    def versioned(self):
        status = {"Status": "Enabled"}
        self.store.s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration=status)

    def command(self, *arguments, status=0):
        done = self.proxy.run(*arguments, check=False)
        self.assertEqual(done.returncode, status, done.stdout + done.stderr)
        self.assertNotIn("Traceback", done.stderr)
        return done

    def report(self, *arguments, status=0):
        return json.loads(self.command(*arguments, "--json", status=status).stdout)

    def dry_run(self, *arguments, status=0):
        self.relay.clear()
        report = self.report(*arguments, "--dry-run", status=status)
        self.assertWroteNothing()
        return report

    def assertWroteNothing(self):
        self.assertEqual(self.relay.seen(when=lambda call: call.method not in ("GET", "HEAD")), [])

    def envelope(self, key, **arguments):
        return ReservedTags("ICL@").envelope(self.store.tags(self.bucket, key, **arguments))

    def strip_tags(self, key, **arguments):
        self.store.s3.delete_object_tagging(**self.at(key), **arguments)

    def records(self, prefix):
        return self.store.keys(self.proxy.config_bucket, f".s3shield/{prefix}")

    def journal(self):
        """The entries about this test's bucket."""
        stored = (self.store.read(self.proxy.config_bucket, k) for k in self.records("journal/"))
        entries = (Entry.decode(line) for data in stored for line in files.lines_of(data))
        return [entry for entry in entries if entry and entry.location.bucket == self.bucket]


def results(report):
    return {finding["key"]: finding["result"] for finding in report["findings"]}
