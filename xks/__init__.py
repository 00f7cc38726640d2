"""An AWS KMS External Key Store proxy."""
