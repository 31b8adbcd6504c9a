"""What an experiment expects of its own results, and its exit status."""

from collections.abc import Iterable, Iterator

Checks = Iterator[tuple[str, bool]]
"""Each expectation in words, and whether it was met."""


def exit_status(checks: Iterable[tuple[str, bool]]) -> int:
    """Print the checks, and return 1 if any was missed."""
    results = list(checks)
    print()
    for expectation, met in results:
        print("met:   " if met else "MISSED:", expectation)
    return 0 if all(met for _, met in results) else 1
