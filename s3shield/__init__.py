"""A transparent S3 proxy that encrypts every object under its tenant's key."""
