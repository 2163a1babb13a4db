"""Spreading work over a machine's cores."""

import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_BY_DEFAULT = 8
PR_SET_PDEATHSIG = 1

_work: Callable[[Any], Any]  # in a worker


def default_workers() -> int:
    return min(MOST_BY_DEFAULT, len(os.sched_getaffinity(0))) if sys.platform == "linux" else 1


def _begin(work: Callable[[Any], Any]) -> None:
    import ctypes

    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)  # a killed parent leaves no orphans


def _call(item: Any) -> Any:
    return _work(item)


def forked_map(work: Callable[[Item], Result], items: Sequence[Item], workers: int) -> Iterator[Result]:
    """`map`, in order, with a bounded number of results waiting.

    Workers are forked, so `work` may be any closure. Forking is safe only on Linux; elsewhere this process does it all.
    """
    workers = min(workers, len(items))
    if workers < 2 or sys.platform != "linux":
        yield from map(work, items)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _begin, (work,))
    try:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(_call, item))
            if len(pending) >= 3 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
