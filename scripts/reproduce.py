"""Reproduce the five source papers on qiskit.aer.

Writes PNG figures, results.csv and results.md, and exits with 1 if a value that should match
does not.
"""

import argparse
import sys
from pathlib import Path

from reproduction import hoffnagle, small_circuits, wrighter
from reproduction.results import Results

PAPERS = {
    "hoffnagle": hoffnagle.reproduce,
    "dutta": small_circuits.dutta,
    "wrighter": wrighter.reproduce,
    "boldini-lumini": small_circuits.boldini_lumini,
    "ece396": small_circuits.ece396,
}


def main() -> int:
    """Run the chosen papers, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder to write to")
    parser.add_argument("--only", nargs="+", choices=PAPERS, default=list(PAPERS))
    arguments = parser.parse_args()
    results = Results(arguments.out)
    for name in arguments.only:
        print(f"Reproducing {name}", file=sys.stderr)
        results.paper = name
        PAPERS[name](results)
    print(results.write())
    print(f"{len(results.failures)} of {results.checked} checked values differ.")
    return 1 if results.failures else 0


if __name__ == "__main__":
    sys.exit(main())
