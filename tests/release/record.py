"""Record the answers that a checkout gives, with the compiler options that users get.

    git worktree add ../released 0a16970
    python -m tests.release.record ../released [--only AREA ...] [--errors-only]

Record from the release when a case is added. Record from a later commit only to correct an answer
that was wrong. Keep those that were corrected so: two of `anticipation.influence`, and
`commands.ratio_of_means`, whose sample shows few of its proxy's errors.
"""

import argparse
import functools
import json
import sys
from pathlib import Path

ANSWERS = Path(__file__).parent / "answers"
ERRORS = Path(__file__).parent / "errors"


def as_text(value, depth=0):
    """JSON with a line for each attribute of each result."""
    if depth == 3 or not isinstance(value, dict):
        return json.dumps(value)
    indent = "\n" + " " * depth
    lines = (f"{indent} {json.dumps(k)}: {as_text(v, depth + 1)}" for k, v in value.items())
    return "{" + ",".join(lines) + indent + "}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--only", nargs="+", metavar="AREA", help="modules of cases/")
    parser.add_argument("--errors-only", action="store_true", help="leave answers/ as it is")
    arguments = parser.parse_args()
    checkout = arguments.checkout.resolve()
    sys.path.insert(0, str(checkout))
    import jtwophase as jt

    from .cases import AREAS, answers
    from .noise import errors

    if Path(jt.__file__).parents[1] != checkout:
        parser.error(f"jtwophase came from {jt.__file__}, and not from {checkout}")
    for area in arguments.only or AREAS:
        found, moved = {}, {}
        for name, case in AREAS[area].items():
            found[name] = answers(case)
            if error := errors(found[name], functools.partial(answers, case)):
                moved[name] = error
        (ERRORS / f"{area}.json").unlink(missing_ok=True)
        if moved:
            (ERRORS / f"{area}.json").write_text(as_text(moved) + "\n", encoding="utf-8")
        if not arguments.errors_only:
            (ANSWERS / f"{area}.json").write_text(as_text(found) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
