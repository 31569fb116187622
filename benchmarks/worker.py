"""Run one row, or one contender's first call, and print the result as JSON."""

import json
import sys

import jax

from benchmarks import harness
from benchmarks.rows import ROWS

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    row, *cold = sys.argv[1:]
    race = ROWS[row]()
    print(json.dumps(harness.cold_call(race, *cold) if cold else harness.run(row, race)))
