"""The command, as users run it: imports included."""

import re
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import Log, peak_gib, timed

README = Path(__file__).parents[2] / "README.md"


def commands(log: Log) -> None:
    """Time the first things that a user tries."""
    readme = README.read_text(encoding="utf-8")
    example = "".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL))
    first_race = re.search(r"/bin/hybridqml (.*)", readme)[1].split()
    log.figure("hybridqml --help, s", _seconds("--help", repeats=5), at_most=0.5)
    log.figure("The README's race, s", _seconds(*first_race), at_most=30)
    race = _seconds("compare", "digits", "--model", "mlp")
    log.figure("hybridqml compare digits --model mlp, s", race, at_most=60)
    log.figure("hybridqml compare diabetes, s", _seconds("compare", "diabetes"), at_most=30)
    log.figure("The README's example, s", timed(partial(_python, "-c", example))[0], at_most=30)


def files(log: Log) -> None:
    """Compare on CSV files of 20 features."""
    rng, seconds = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**5, 10**6):
            path = Path(folder) / f"{rows}.csv"
            with path.open("w") as file:
                for _ in range(rows // 10**5):
                    X = rng.normal(size=(10**5, 20)).cumsum(axis=1)
                    np.savetxt(
                        file,
                        np.column_stack([X, X.sum(axis=1) + rng.normal(size=len(X))]),
                        "%.8g",
                        ",",
                    )
            seconds.append(_seconds("compare", path))
            log.figure(f"{rows:,} rows, s", seconds[-1])
    log.figure("Ratio", seconds[1] / seconds[0], at_most=12)
    log.figure("Peak GiB", peak_gib(resource.RUSAGE_CHILDREN), at_most=2)


def sweep(log: Log) -> None:
    """Run one sweep on one worker and on two."""
    one, two = (_seconds("compare", "diabetes", "--seeds", 24, "--jobs", jobs) for jobs in (1, 2))
    log.figure("24 seeds on diabetes, one worker, s", one)
    log.figure("Two workers, s", two)
    log.figure("Speed-up", one / two, at_least=1.5)


def _seconds(*arguments: object, repeats: int = 1) -> float:
    return timed(partial(_python, "-m", "hybridqml", *arguments), repeats)[0]


def _python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
