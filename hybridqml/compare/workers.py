"""Where a sweep's runs are made: here, in joblib's processes, or on a Dask cluster."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import joblib
from threadpoolctl import threadpool_limits

from hybridqml._locks import process_lock
from hybridqml._progress import silenced, while_waiting
from hybridqml.errors import InputError

# Applies a function to the task and each item, and yields (index, result) as they finish.
Pool: TypeAlias = Callable[[Callable[[Any, Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]

_CONNECT_SECONDS = 10


@contextmanager
def open_pool(task: Any, n_jobs: int, cluster: str | None) -> Iterator[Pool]:
    """Yield a pool for one task."""
    if cluster is not None:
        with _connect(cluster) as client:
            with while_waiting("Waiting for a Dask worker"):
                client.wait_for_workers(1)
            yield partial(_on_cluster, client, client.scatter([task], hash=False)[0])
    elif n_jobs == 1:
        yield partial(in_this_process, task)
    else:
        yield partial(_in_processes, n_jobs, task)


def in_this_process(
    task: Any, work: Callable[[Any, Any], Any], items: Sequence[Any]
) -> Iterator[tuple[int, Any]]:
    """Do what a pool does, one item after another."""
    return (_call(work, task, *pair) for pair in enumerate(items))


def _call(work: Callable[[Any, Any], Any], task: Any, index: int, item: Any) -> tuple[int, Any]:
    # One thread gives the same sums, and so the same results, wherever a run is made.
    # A run seeds torch and limits the thread pools, both per process, so threads must take turns.
    with process_lock("runs"), threadpool_limits(1):
        return index, work(task, item)


def _call_remotely(*arguments: Any) -> tuple[int, Any]:
    with silenced():
        return _call(*arguments)


def _in_processes(
    n_jobs: int, task: Any, work: Callable[[Any, Any], Any], items: Sequence[Any]
) -> Iterator[tuple[int, Any]]:
    # On Ctrl-C the parent stops its workers, which would otherwise each print a traceback.
    parallel = joblib.Parallel(
        n_jobs,
        return_as="generator_unordered",
        batch_size=1,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    return parallel(joblib.delayed(_call_remotely)(work, task, *pair) for pair in enumerate(items))


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A cluster needs Dask. Run pip install 'hybridqml[dask]'.") from error
    try:
        client = Client(address, set_as_default=False, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with "
            "`dask scheduler`, and pass the address that it prints."
        ) from error
    return client


def _on_cluster(
    client: Any, task: Any, work: Callable[[Any, Any], Any], items: Sequence[Any]
) -> Iterator[tuple[int, Any]]:
    from distributed import as_completed

    futures = [
        client.submit(_call_remotely, work, task, *pair, pure=False) for pair in enumerate(items)
    ]
    for future in as_completed(futures, loop=client.loop):
        yield future.result()
