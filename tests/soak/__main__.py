"""Prints the soak's report, and exits with 1 unless nothing is lost or leaked and all is flat."""

import argparse
import random
import sys

from tests.soak.run import soak

parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
parser.add_argument("--seconds", type=float, default=600, help="how long the load lasts")
parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="for the choices")
arguments = parser.parse_args()
print(f"Soaking for {arguments.seconds:g} s with seed {arguments.seed}", flush=True)
report = soak(arguments.seconds, arguments.seed)
print(report)
sys.exit(0 if report.passed else 1)
