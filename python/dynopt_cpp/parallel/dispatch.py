"""Running cases on an executor so that a lost worker costs no case but the one that ended it."""

import os
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import ExitStack, suppress
from queue import SimpleQueue
from typing import Any

from dynopt_cpp.errors import ModelError
from dynopt_cpp.parallel.job import Case, Failure, Job, Result
from dynopt_cpp.progress import Progress

_LARGEST_BATCH = 8
_CASES_PER_STEP = 128  # batches grow by one case for each so many, to spread the cost of a task


def run_cases(job: Job, cases: list[Case], executor: Any, label: str) -> list[Result]:
    """The results in the order of the cases. After Ctrl-C, those not finished are "interrupted"."""
    with ExitStack() as stack:
        if executor is None:
            executor = ThreadPoolExecutor(_processors(), "dynopt")
            stack.callback(executor.shutdown, wait=False)
        elif hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor()
        if not hasattr(executor, "submit"):
            raise ModelError(f"executor must be a concurrent.futures executor, not {executor!r}")
        progress = stack.enter_context(Progress(label, "cases", len(cases)))
        study = _Study(job, cases, progress)
        stack.callback(study.cancel)
        with suppress(KeyboardInterrupt):
            study.run_batches(executor)
            study.run_alone(executor)
    unfinished = Failure("interrupted", "the study was interrupted")
    return [study.results.get(index, unfinished) for index in range(len(cases))]


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Study:
    """The state of one run over the cases."""

    def __init__(self, job: Job, cases: list[Case], progress: Progress) -> None:
        self.results: dict[int, Result] = {}
        self._job, self._cases, self._progress = job, cases, progress
        self._pending: dict[Future[Any], range] = {}
        self._finished: SimpleQueue[Future[Any]] = SimpleQueue()

    def run_batches(self, executor: Executor) -> None:
        """The first pass. The cases of a batch that is lost stay without a result."""
        count = len(self._cases)
        size = min(_LARGEST_BATCH, 1 + count // _CASES_PER_STEP)
        with suppress(BrokenExecutor):
            for first in range(0, count, size):
                self._submit(executor, range(first, min(first + size, count)))
        while self._pending:
            self._collect()

    def run_alone(self, executor: Executor) -> None:
        """Run each lost case on a worker by itself, so that a second loss is its own doing."""
        waiting = [k for k in reversed(range(len(self._cases))) if k not in self.results]
        # One dead worker breaks a whole process pool, so pools of one worker take its place.
        is_pool = isinstance(executor, ProcessPoolExecutor)
        lanes = getattr(executor, "_max_workers", 1) if is_pool else 1
        idle: list[Executor] = []
        busy: dict[Future[Any], tuple[int, Executor]] = {}
        with ExitStack() as stack:
            while waiting or busy:
                while waiting and len(busy) < lanes:
                    if not idle:
                        idle.append(_replacement(executor, stack) if is_pool else executor)
                    index, lane = waiting.pop(), idle.pop()
                    try:
                        busy[self._submit(lane, range(index, index + 1))] = index, lane
                    except RuntimeError as error:  # the executor is broken or shut down
                        self._lose(index, error)
                if busy:
                    future, loss = self._collect()
                    index, lane = busy.pop(future)
                    if loss is None:
                        idle.append(lane)
                    else:
                        self._lose(index, loss)

    def cancel(self) -> None:
        """Withdraw what has not finished."""
        self._job.cancelled.set()
        for future in self._pending:
            future.cancel()

    def _submit(self, executor: Executor, batch: range) -> Future[Any]:
        future = executor.submit(_work, self._job, [self._cases[k] for k in batch], os.urandom(8))
        self._pending[future] = batch
        future.add_done_callback(self._finished.put)
        return future

    def _collect(self) -> tuple[Future[Any], Exception | None]:
        """Wait for one batch. It gives results, or the reason for its loss."""
        future = self._finished.get()
        batch = self._pending.pop(future)
        try:
            results = self._job.received(future.result())
        except ModelError:
            raise
        except Exception as error:
            return future, error
        self.results.update(zip(batch, results, strict=True))
        self._progress.advance(len(batch))
        return future, None

    def _lose(self, index: int, error: Exception) -> None:
        reason = f"{type(error).__name__}: {error}"
        self.results[index] = Failure("interrupted", f"its worker was lost twice ({reason})")
        self._progress.advance()


def _work(job: Job, cases: list[Case], attempt: bytes) -> Any:
    """`attempt` is unique, or Dask would answer a repeated task from its memory."""
    return job(cases)


def _replacement(broken: Any, stack: ExitStack) -> Executor:
    """A pool of one worker that starts as those of the broken pool did."""
    options = {
        name: getattr(broken, f"_{name}")
        for name in ("mp_context", "initializer", "initargs")
        if hasattr(broken, f"_{name}")
    }
    return stack.enter_context(ProcessPoolExecutor(1, **options))
