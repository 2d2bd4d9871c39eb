"""Progress bars that show in a terminal or a notebook, and nowhere else."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(
    description: str, total: int | None, unit: str, items: Iterable[Any] | None = None
) -> Any:
    """Return a bar that appears after a second of work and clears itself at the end."""
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return tqdm(
        items,
        desc=description,
        total=total,
        unit=unit,
        delay=1,
        leave=False,
        disable=not (in_terminal or in_notebook),
    )
