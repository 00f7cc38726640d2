"""Checked mixed load on both services, under faults. Run it with `python -m tests.soak`."""
