"""Locks that a forked worker does not inherit from a thread that it lacks."""

from __future__ import annotations

import os
import threading

_LOCKS: dict[tuple[int, str], threading.RLock] = {}


def process_lock(name: str) -> threading.RLock:
    """Return this process's re-entrant lock of that name."""
    return _LOCKS.setdefault((os.getpid(), name), threading.RLock())
