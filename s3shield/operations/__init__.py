"""What the proxy does for each S3 operation. `table` says which does what."""
