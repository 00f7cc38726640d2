"""Streaming HTTP/1.1, as server and client, on httptools."""
