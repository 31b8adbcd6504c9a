"""Reproduce chapter 4 of Imberg (2016): Table 4.1, Figures 4.1 to 4.5 and 4.7 to 4.10.

The thesis prints no simulated numbers, so ours are set beside what its text says of its figures.
Words such as "alike" are read with the margins in the code. The parts are:

  normal      Table 4.1 and Figures 4.1 to 4.4
  guess       Figure 4.5
  schemes     Figures 4.7 and 4.8, and the outcome unknown
  variance    Figures 4.9 and 4.10
  variations  other sizes, effects and pilots
"""

import sys

from ..checks import exit_status
from ..papers import parse, parser_for
from . import logistic, normal
from .simulation import CORRELATIONS, Simulation

PARTS = ("normal", "guess", "schemes", "variance", "variations")
QUICK_PARTS = ("normal", "variance")


def main() -> int:
    parser = parser_for(__doc__, cohorts=16, draws=128)
    parser.add_argument("--only", nargs="+", choices=PARTS, help="the parts to run")
    arguments = parse(parser, quick_draws=48)
    quick, folder = arguments.quick, arguments.out
    simulation = Simulation(arguments.cohorts, arguments.draws, arguments.seed)
    correlations = (CORRELATIONS[0], CORRELATIONS[-1]) if quick else CORRELATIONS
    # These are generators, so only the parts that are asked for do any work.
    parts = {
        "normal": normal.known_outcome(folder),
        "guess": normal.misjudged(simulation, correlations, folder),
        "schemes": logistic.schemes(arguments.seed, folder),
        "variance": logistic.performance(simulation, correlations, quick, folder),
        "variations": logistic.variations(simulation),
    }
    print(f"{simulation.cohorts} cohorts a setting, {simulation.draws} samples from each.")
    if quick:
        statements = (found for name in arguments.only or QUICK_PARTS for found in parts[name])
        return exit_status((f"{text}. Ours: {ours}.", agrees) for text, ours, agrees in statements)
    for name in arguments.only or PARTS:
        statements = list(parts[name])
        print()
        for text, ours, agrees in statements:
            print("agrees: " if agrees else "DIFFERS:", f"{text}. Ours: {ours}.", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
