"""The host's watch over a run: the deadline, Ctrl-C and the progress bar.

A compiled solve runs in chunks for this. Callbacks would block `jax.export`, and can hang.
"""

import math
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxfw._base import checks
from jaxfw._base.status import Status
from jaxfw._core.state import State
from jaxfw._solve.solution import Solution

_CHUNK_SECONDS = 0.1  # feels immediate, and is long beside the cost of a call
_MOST_GROWTH = 4  # of a chunk, since the time of a few steps says little about the next


class Supervisor:
    """Keeps time, hears Ctrl-C and shows progress, for a loop that runs on the host.

    The clock starts on entry. The first Ctrl-C sets `status`; a second one raises as usual.
    `timeout` and `progress` are as in `fw.minimize`, and `bar_options` go to tqdm.

    >>> with fw.Supervisor(timeout=0) as supervisor:
    ...     supervisor.status
    <Status.TIMEOUT: 5>
    """

    def __init__(self, timeout: Any = None, progress: bool = False, **bar_options: Any) -> None:
        self._timeout = math.inf if timeout is None else checks.as_bounded(timeout, "timeout", 0)
        self._tqdm = checks.import_extra("tqdm.auto", "progress").tqdm if progress else None
        self._bar_options = bar_options

    def __enter__(self) -> Self:
        self._deadline, self._interrupted = time.monotonic() + float(self._timeout), False
        self._bar = self._tqdm and self._tqdm(**self._bar_options)
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if signal.getsignal(signal.SIGINT) == self._interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._bar is not None:
            self._bar.close()

    @property
    def status(self) -> Status:
        """`STOPPED` after Ctrl-C, `TIMEOUT` after the deadline, and `RUNNING` until then."""
        if self._interrupted:
            return Status.STOPPED
        return Status.RUNNING if self._seconds_left() > 0 else Status.TIMEOUT

    def show(self, count: int, figures: str) -> None:
        """Move the bar, if there is one, to `count`, with `figures` beside it."""
        if self._bar is not None:
            self._bar.set_postfix_str(figures, refresh=False)
            self._bar.update(count - self._bar.n)

    def _seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _interrupt(self, *_: object) -> None:
        self._interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)


def supervised(
    resume: Callable[[State, int, int], Solution],
    state: State,
    max_steps: Any,
    progress: bool,
    timeout: float | None,
) -> Solution:
    """Call `resume(state, pause_at, status)` until the run ends; a status but RUNNING ends it."""
    _require_host(state, max_steps)
    # A chunk of no steps compiles the loop before the clock starts.
    solution = resume(state, 0, Status.RUNNING.value)
    _require_host(solution)
    steps, chunk = int(solution.steps), 1
    with Supervisor(timeout, progress, initial=steps, total=int(max_steps), unit="step") as watch:
        while True:
            watch.show(steps, _figures(solution.state) if progress else "")
            if int(solution.status) != Status.RUNNING:
                return solution
            began = time.monotonic()
            solution = resume(solution.state, steps + chunk, watch.status.value)
            steps, seconds = int(solution.steps), time.monotonic() - began + 1e-9
            budget = min(_CHUNK_SECONDS, watch._seconds_left())
            chunk = max(1, int(chunk * min(_MOST_GROWTH, budget / seconds)))


def _figures(state: State) -> str:
    figures = f"value={float(state.value):.8g}, gap={float(state.gap):.2e}"
    if state.active_set is not None:
        figures += f", atoms={np.count_nonzero(np.asarray(state.active_set.weights))}"
    return figures


def _require_host(*values: Any) -> None:
    if checks.is_traced(*values):
        raise TypeError(
            "progress and timeout need the host between steps, so they cannot work under jit, vmap "
            "or grad. Call minimize outside these, or limit the run with max_steps and watch it "
            "with a callback that uses jax.debug.print."
        )
