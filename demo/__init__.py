"""The walk-through that `make demo` runs."""
