"""Run episodes until enough plans have been made. The exit status is 1 if a rule was broken."""

import argparse
import os
import sys
import time

from tests.simulation.campaign import EPISODES, conditions_of, counted_in, run, run_until
from tests.simulation.sabotage import SABOTAGES, sabotaged


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    for kind in EPISODES:
        parser.add_argument(f"--{kind}", dest=kind, type=int, metavar="N", help="run this many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument(
        "--sabotage", choices=SABOTAGES, help="break this safeguard, to see the referee object"
    )
    parser.add_argument("--seed", type=int, help="run this one episode, and print its course")
    options = parser.parse_args()
    what, count = next(((kind, n) for kind in EPISODES if (n := vars(options)[kind])), ("plans", 20_000))
    if options.seed is not None:
        with sabotaged(options.sabotage):
            run(options.seed, print, **conditions_of(options.sabotage, what))
        return 0
    began = time.monotonic()
    tally, breach = run_until(count, what, options.first_seed, options.jobs, options.sabotage)
    for name, times in sorted(tally.items()):
        print(f"{times:>10,}  {name}")
    print(
        breach
        or f"No rule was broken in {tally[counted_in(what)]:,} {what} ({time.monotonic() - began:.0f} s)."
    )
    return 1 if breach else 0


if __name__ == "__main__":
    sys.exit(main())
