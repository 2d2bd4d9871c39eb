"""Keeping circuits running in a forked worker, which inherits locks and pools but no threads."""

from __future__ import annotations

import os
import threading

from hybridqml.backend import internals
from hybridqml.backend.circuit import off_the_record

_forking = threading.local()


def prepare_for_forks() -> None:
    """Arrange that every later child can run circuits, and this process too if it is one."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_pause, after_in_parent=_resume, after_in_child=_start_child)
    if internals.has_lost_its_thread():
        _replace_pools()


def _pause() -> None:
    """Wait for other threads' circuits. The child could never release their lock on the tapes."""
    _forking.pause = off_the_record()
    _forking.pause.__enter__()


def _resume() -> None:
    _forking.pause.__exit__(None, None, None)


def _start_child() -> None:
    _resume()
    _replace_pools()


def _replace_pools() -> None:
    internals.replace_thread()
    # The transpiler's pool cannot be replaced. Qiskit's own workers set this to do without it.
    os.environ["QISKIT_IN_PARALLEL"] = "TRUE"
