"""Progress bars that show in a terminal or a notebook, and nowhere else."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_SILENCED = ContextVar("silenced", default=False)
_SECONDS_BETWEEN_STATES = 2.0


class _Bar(tqdm):
    """A bar without tqdm's process-wide semaphore and monitor thread."""

    _lock = threading.RLock()
    monitor_interval = 0


if hasattr(os, "register_at_fork"):  # a thread that holds the lock is not in the child
    os.register_at_fork(after_in_child=lambda: _Bar.set_lock(threading.RLock()))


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
    return _Bar(
        items,
        desc=description,
        total=total,
        unit=unit,
        delay=1,
        leave=False,
        disable=not _is_watched(),
    )


@contextmanager
def while_waiting(description: str, state: Callable[[], str] | None = None) -> Iterator[None]:
    """Show a line during one long call, with any `state`, which another thread asks for."""
    is_over, is_shown = threading.Event(), _is_watched()

    def follow(read: Callable[[], str]) -> None:
        while not is_over.wait(_SECONDS_BETWEEN_STATES):
            with suppress(Exception):  # the call itself reports a lost connection
                bar.set_description_str(f"{description}: {read()}")

    with _Bar(desc=description, bar_format="{desc}…", leave=False, disable=not is_shown) as bar:
        if state and is_shown:
            threading.Thread(target=follow, args=[state], daemon=True).start()
        try:
            yield
        finally:
            is_over.set()


def _is_watched() -> bool:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return (in_terminal or in_notebook) and not _SILENCED.get()
