"""Runs the scripts in tests/node, whose packages `make test` installs."""

from tests.support import pki
from tests.support.processes import ROOT, missing, run

DIRECTORY = ROOT / "tests/node"


def node(script, *arguments, env=None):
    if not (DIRECTORY / "node_modules").is_dir():
        missing("tests/node/node_modules")
    trust = {"NODE_EXTRA_CA_CERTS": pki.authority().certificate}
    return run(["node", DIRECTORY / script, *arguments], env={**trust, **(env or {})})
