"""What both services share: SigV4, cryptography, keys, TLS, HTTP, config and telemetry."""

from importlib.metadata import version

VERSION = version("s3shield")
