"""Recompute the tables and the figure of Penev, Shevchenko and Wu (2021), beside their values.

docs/paper.md explains the differences.
"""

import argparse
import sys
from pathlib import Path

from paper import hang_seng, simulations

import robust_tracker as rt

SIZES = {
    "quick": simulations.Sizes(quadratic=10_000, downside=10_000, repeats=2),
    "default": simulations.Sizes(quadratic=200_000, downside=200_000, repeats=10),
    "paper": simulations.Sizes(quadratic=5_000_000, downside=1_000_000, repeats=10),
}


def main() -> int:
    """Run the parts that the command line asks for, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--size",
        choices=SIZES,
        default="default",
        help="quick takes seconds and default about a minute; paper uses the paper's sample sizes",
    )
    parser.add_argument("--only", choices=["simulations", "hang-seng"], help="run one part")
    parser.add_argument("--seed", type=int, default=0, help="of the simulations (default: 0)")
    parser.add_argument(
        "--figure", type=Path, default="figure1.html", help="where Figure 1 goes (%(default)s)"
    )
    options = parser.parse_args()
    try:
        if options.only != "hang-seng":
            simulations.run(SIZES[options.size], options.seed)
        if options.only != "simulations":
            hang_seng.run(options.figure)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        return 1
    except (rt.TrackerError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
