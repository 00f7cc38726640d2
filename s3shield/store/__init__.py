"""Talking to the S3 store behind the proxy."""
