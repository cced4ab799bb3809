"""A solve in chunks, so that the host can show progress, keep time and hear Ctrl-C.

Callbacks from compiled code would do the same, but they block `jax.export` and can hang.
"""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxfw._base import checks
from jaxfw._base.status import Status
from jaxfw._core.state import State
from jaxfw._solve.solution import Solution

_CHUNK_SECONDS = 0.1


def supervised(
    resume: Callable[[State, int, int], Solution],
    state: State,
    max_steps: Any,
    progress: bool,
    timeout: float | None,
) -> Solution:
    """Call `resume(state, pause_at, status)` until the run ends; a status but RUNNING ends it."""
    if checks.is_traced(state, max_steps):
        raise _not_traceable()
    # A chunk of no steps compiles the loop before the clock starts.
    solution = resume(state, 0, Status.RUNNING.value)
    if checks.is_traced(solution):
        raise _not_traceable()
    steps, chunk = int(solution.steps), 1
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)

    with _progress_bar(progress, steps, int(max_steps)) as show, interruption() as interrupted:
        while int(solution.status) == Status.RUNNING:
            began = time.monotonic()
            if interrupted.is_set() or began >= deadline:
                outcome = Status.STOPPED if interrupted.is_set() else Status.TIMEOUT
                solution = resume(solution.state, 0, outcome.value)
                break
            solution = resume(solution.state, steps + chunk, Status.RUNNING.value)
            steps, ended = int(solution.steps), time.monotonic()
            show(solution.state)
            budget = min(_CHUNK_SECONDS, deadline - ended)
            chunk = max(1, int(chunk * min(4, budget / (ended - began + 1e-9))))
        show(solution.state)
    return solution


def _not_traceable() -> TypeError:
    return TypeError(
        "progress and timeout need the host between steps, so they cannot work under jit, vmap or "
        "grad. Call minimize outside these, or limit the run with max_steps and watch it with a "
        "callback that uses jax.debug.print."
    )


@contextlib.contextmanager
def _progress_bar(wanted: bool, first: int, last: int) -> Iterator[Callable[[State], None]]:
    if not wanted:
        yield lambda state: None
        return
    tqdm = checks.import_extra("tqdm.auto", "progress").tqdm
    with tqdm(initial=first, total=last, unit="step") as bar:

        def show(state: State) -> None:
            figures = f"value={float(state.value):.8g}, gap={float(state.gap):.2e}"
            if state.active_set is not None:
                figures += f", atoms={np.count_nonzero(np.asarray(state.active_set.weights))}"
            bar.set_postfix_str(figures, refresh=False)
            bar.update(int(state.steps) - bar.n)

        yield show


@contextlib.contextmanager
def interruption() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event; a second one raises as usual."""
    pressed = threading.Event()
    ours_to_handle = threading.current_thread() is threading.main_thread() and (
        signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if not ours_to_handle:
        yield pressed
        return

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
