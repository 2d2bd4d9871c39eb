"""Measure every figure in docs/benchmarks.md, and exit with 1 if a target is missed.

Each section runs in a process of its own, so its peak memory is its own. Use an idle machine.
"""

import argparse
import os
import platform
import subprocess
import sys
from importlib import import_module
from pathlib import Path

SECTIONS = {
    "optimizers": "optimizers",
    "optimizer-seeds": "optimizers",
    "networks": "networks",
    "clipped-rival": "networks",
    "fair-rivals": "networks",
    "fine-tuning": "networks",
    "steps": "schedulers",
    "step-cost": "schedulers",
    "batches": "schedulers",
    "models": "schedulers",
    "rows": "schedulers",
    "templates": "solver",
    "qrisp": "solver",
    "sizes": "solver",
    "batched": "solver",
    "structured": "structured",
    "peers": "structured",
    "qsvt-costs": "matrices",
    "matrices": "matrices",
    "devices": "devices",
    "generic-devices": "devices",
    "device-training": "devices",
    "circuit-shots": "own_circuits",
    "circuit-exact": "own_circuits",
    "circuit-scaling": "own_circuits",
    "circuit-training": "own_circuits",
    "noisy-step": "noisy_circuits",
    "noisy-channels": "noisy_circuits",
    "noisy-energies": "noisy_circuits",
    "hardware-step": "hardware",
    "hardware-mitigation": "hardware",
    "hardware-memory": "hardware",
    "budget-chosen": "budgets",
    "budget-later": "budgets",
    "budget-noise": "budgets",
    "budget-h4": "budgets",
    "budget-lih": "budgets",
    "budget-cost": "budgets",
    "edges": "grover",
    "largest": "grover",
    "calls": "grover",
    "oracle-gates": "grover",
    "digits": "digits",
    "classifier": "grover",
    "pca": "pca",
    "commands": "commands",
    "files": "commands",
    "sweep": "commands",
    "formats": "tables",
    "bombs": "tables",
}
PEERS = ("nwqlib", "qrisp")


def main() -> int:
    """Run the chosen sections, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all of: {', '.join(SECTIONS)}")
    for peer in PEERS:
        parser.add_argument(
            f"--{peer}-python", help=f"the Python of an environment that has {peer}"
        )
    parser.add_argument("--out", type=Path, default=Path("build"), help="the folder for figures")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section is named {', '.join(unknown)}")
    if len(options.sections) == 1:
        return _run(options.sections[0], options)
    print(
        f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores",
        flush=True,
    )
    shared = [f"--{peer}-python={path}" for peer, path in _peers(options).items() if path]
    shared.append(f"--out={options.out}")
    statuses = [
        subprocess.call([sys.executable, __file__, name, *shared])
        for name in options.sections or SECTIONS
    ]
    return int(any(statuses))


def _peers(options: argparse.Namespace) -> dict[str, str | None]:
    return {peer: getattr(options, f"{peer}_python") for peer in PEERS}


def _run(name: str, options: argparse.Namespace) -> int:
    from benchmarks.measure import Log

    print(f"\n## {name}", flush=True)
    log = Log(options.out, _peers(options))
    getattr(import_module(f"benchmarks.{SECTIONS[name]}"), name.replace("-", "_"))(log)
    return int(log.missed)


if __name__ == "__main__":
    sys.exit(main())
