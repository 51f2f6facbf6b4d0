"""A pool of threads in which the caller works too, so that a round costs only microseconds."""

import operator
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from spatial_core.linalg.backend import one_thread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class ThreadPool:
    """Runs calls on `count` threads, of which the calling thread is one.

    A caller waits only for calls that are running, so a call may itself use the pool.
    """

    def __init__(self, count: int) -> None:
        self.count = max(count, 1)
        self._queue: SimpleQueue[_Call | None] = SimpleQueue()
        self._started, self._lock = 0, threading.Lock()

    def map(
        self, function: Callable[[_Item], _Result], items: Iterable[_Item], ahead: int | None = None
    ) -> Iterator[_Result]:
        """Yield `function` of each item, in order, with at most `ahead` results in hand.

        The first item in that order that fails raises its error.
        """
        items, pending = iter(items), deque[_Call]()
        is_interrupted = False
        try:
            while True:
                room = None if ahead is None else ahead - len(pending)
                pending += (self._offer(function, item) for item in islice(items, room))
                if not pending:
                    return
                with one_thread():
                    for call in pending:
                        if pending[0].is_done():
                            break
                        call.run_if_free()
                    pending[0].wait()
                yield pending.popleft().result()
        except BaseException as error:
            is_interrupted = not isinstance(error, Exception)
            raise
        finally:
            running = [call for call in pending if not call.cancel()]
            if not is_interrupted:
                for call in running:
                    call.wait()

    @contextmanager
    def beside(self, task: Callable[[], object]) -> Iterator[None]:
        """Run a task on a free thread during the block, or else on this one after it."""
        call = self._offer(operator.call, task)
        try:
            yield
        except BaseException as error:
            if not call.cancel() and isinstance(error, Exception):
                call.wait()
            raise
        call.run_if_free()
        call.wait()
        call.result()

    def close(self) -> None:
        with self._lock:
            for _ in range(self._started):
                self._queue.put(None)
            self._started = 0

    def _offer(self, function: Callable[[Any], Any], item: Any) -> "_Call":
        call = _Call(function, item)
        if self._started < self.count - 1:
            with self._lock:
                while self._started < self.count - 1:
                    threading.Thread(target=_serve, args=(self._queue,), daemon=True).start()
                    self._started += 1
        if self._started:
            self._queue.put(call)
        return call


class _Call:
    """A call that is run by whichever thread claims it first."""

    __slots__ = ("_claim", "_outcome", "_unfinished", "_work")

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        # The context holds such things as NumPy's handling of floating-point errors.
        self._work: Any = copy_context(), function, item
        self._outcome: Any = None
        self._claim, self._unfinished = threading.Lock(), threading.Lock()
        self._unfinished.acquire()

    def run_if_free(self, caught: type[BaseException] = Exception) -> None:
        if self._claim.acquire(blocking=False):
            (context, function, item), self._work = self._work, None
            try:
                with one_thread():
                    self._outcome = context.run(function, item), None
            except caught as error:
                self._outcome = None, error
            finally:
                self._unfinished.release()

    def cancel(self) -> bool:
        """Stop the call from starting, and return whether that was in time."""
        return self._claim.acquire(blocking=False)

    def is_done(self) -> bool:
        return not self._unfinished.locked()

    def wait(self) -> None:
        with self._unfinished:
            pass

    def result(self) -> Any:
        (result, error), self._outcome = self._outcome, None
        if error is not None:
            raise error
        return result


def _serve(queue: "SimpleQueue[_Call | None]") -> None:
    while (call := queue.get()) is not None:
        call.run_if_free(BaseException)
        del call  # It may hold a result that nobody will fetch.
