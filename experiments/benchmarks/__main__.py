"""Run each benchmark in a process of its own, and print one table of ratios."""

import argparse
import importlib
import json
import os
import subprocess
import sys

from .measuring import peak_gigabytes

CASES = {
    "job": "job:run",
    "huge": "job:at_ten_million",
    "d": "solvers:d_optimal",
    "e": "solvers:e_optimal",
    "auglag": "solvers:auglag_at_scale",
    "wide": "solvers:many_parameters",
    "tall": "solvers:many_units",
    "draw": "solvers:fixed_size_draw",
    "start": "start:run",
    "anticipate": "anticipation:run",
    "raking": "raking:run",
    "read": "reading:run",
    "simulate": "simulation:run",
}
COLUMNS = "Work,Peer,Ours (s),Peer (s),Peer / ours,Target,Met,Passes,Compiling (s),Peak (GB),Note"


def run_here(case, quick):
    module, function = CASES[case].split(":")
    rows = getattr(importlib.import_module(f".{module}", __package__), function)(quick)
    print(json.dumps([{"peak_gb": peak_gigabytes()} | row for row in rows]))


def run_apart(case, quick):
    command = [sys.executable, "-m", __package__, "--here", case, *["--quick"] * quick]
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(printed.splitlines()[-1])


def cells(row, quick):
    ours, peer, first = (row.get(key) for key in ("ours_s", "peer_s", "first_call_s"))
    ratio = peer / ours if ours and peer else None
    targets, met = [], []
    if ratio and row.get("target"):
        targets.append(f"≥ {row['target']:.3g}")
        met.append(ratio >= row["target"])
    if row.get("most_gb"):
        targets.append(f"≤ {row['most_gb']} GB")
        met.append(row["peak_gb"] <= row["most_gb"])
    compiling = max(first - ours, 0) if first and ours else None
    verdict = "" if quick or not met else "yes" if all(met) else "no"
    return [
        *(row["work"], row.get("peer"), ours, peer, ratio, ", ".join(targets), verdict),
        *(row.get("passes"), compiling, row["peak_gb"], row.get("note")),
    ]


def show(values):
    texts = [f"{float(f'{v:.3g}'):g}" if isinstance(v, float) else str(v or "") for v in values]
    print("| " + " | ".join(texts) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes: a check, not a measure")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--here", choices=CASES, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        run_here(arguments.here, arguments.quick)
        return
    show(COLUMNS.split(","))
    show(["---"] * len(COLUMNS.split(",")))
    for case in arguments.only:
        for row in run_apart(case, arguments.quick):
            show(cells(row, arguments.quick))


if __name__ == "__main__":
    main()
