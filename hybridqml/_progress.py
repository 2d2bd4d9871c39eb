"""Progress bars that show in a terminal or a notebook, and nowhere else."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_SILENCED = ContextVar("silenced", default=False)


class _Bar(tqdm):
    """A bar without tqdm's process-wide semaphore and monitor thread."""

    _lock = threading.RLock()
    monitor_interval = 0


@contextmanager
def silenced() -> Iterator[None]:
    """Hide bars in a worker, whose parent draws its own on the same terminal."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def progress_bar(
    description: str, total: int | None, unit: str, items: Iterable[Any] | None = None
) -> Any:
    """Return a bar that appears after a second of work and clears itself at the end."""
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return _Bar(
        items,
        desc=description,
        total=total,
        unit=unit,
        delay=1,
        leave=False,
        disable=_SILENCED.get() or not (in_terminal or in_notebook),
    )


@contextmanager
def while_waiting(description: str) -> Iterator[None]:
    """Show a running clock during one long call that reports no progress of its own."""
    with progress_bar(description, None, "s") as bar:
        if bar.disable:
            yield
            return
        bar.bar_format = "{desc}: {elapsed}"
        done = threading.Event()

        def tick() -> None:
            while not done.wait(0.5):
                bar.update()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()
