"""Examine the seeds on the command line on all ranks, and print each case's outcomes as JSON."""

import faulthandler
import json
import sys

from mpi4py import MPI

from differential.cases import draw
from differential.comparison import examine

# Seconds after which a case counts as hung: many times what the slowest takes.
PATIENCE = 600

if __name__ == "__main__":
    for seed in map(int, sys.argv[1:]):
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        if outcomes := examine(draw(seed), MPI.COMM_WORLD):
            print("\noutcomes", json.dumps(outcomes), flush=True)
