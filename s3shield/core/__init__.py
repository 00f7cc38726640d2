"""What both services share: SigV4, cryptography, keys, TLS, HTTP, config and telemetry."""
