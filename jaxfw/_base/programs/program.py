"""One cached program, in which the user's functions are jaxprs with their constants outside."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxfw._base.checks import is_traced
from jaxfw._base.programs.arguments import Arguments, Use, holds_objects
from jaxfw._base.programs.detaching import detached
from jaxfw._base.programs.hoisting import Hoisted

_MOST_THREADS = 32  # XLA's own choice, whatever the number of cores
_thread = threading.local()
"""`running` is the program that this thread is calling. The cache holds on to nothing of it."""


class Transformed(Exception):
    """A call is under `jit`, `vmap` or `grad` in a way that rules out this program."""


class Unforeseen(Exception):
    """The program uses a function in a way for which it has not been traced."""


class Ready(NamedTuple):
    """A program, with the traces that it is made from and the constants that it takes."""

    program: "CachedProgram"
    arguments: Arguments
    functions: dict[Use, Hoisted]
    constants: list[list]
    uses: dict[Use, None]
    """All that any call has found this program to have."""


class CachedProgram:
    """A jitted function. It reads the user's objects from the call that it runs for."""

    def __init__(self, function: Callable[..., Any], is_plain: bool) -> None:
        def program(*inputs: Any) -> Any:
            result, built_in = detached(trace, inputs, keeps_rules=not is_plain)
            if is_traced(built_in):  # a number that a derivative rule or a step rule has read
                raise Transformed
            self.is_new = False
            self._gives_objects |= holds_objects(result)
            return result

        trace = functools.partial(_with_known_uses, function)
        program.__name__ = function.__name__
        self._jitted = jax.jit(program, compiler_options=_quick_compiling() if is_plain else None)
        self.is_new, self._gives_objects = True, False

    def __call__(self, ready: Ready, arrays: tuple) -> Any:
        result = _for(ready, self._jitted, arrays)
        return ready.arguments.with_objects(result) if self._gives_objects else result

    def lower(self, ready: Ready, arrays: tuple) -> jax.stages.Lowered:
        """Once this has been compiled, a call finds the executable."""
        return _for(ready, self._jitted.lower, arrays)


def _with_known_uses(function: Callable, numbers: list, constants: list, arrays: tuple) -> Any:
    """Trace the function, with today's jaxprs in place of the user's functions."""
    ready = _thread.running
    pairs = zip(ready.functions.items(), constants, strict=True)
    known = {use: functools.partial(traced, held) for (use, traced), held in pairs}
    unforeseen: list[Use] | None = []

    def answer(place: int, args: tuple, keywords: dict) -> Any:
        running = _thread.running
        use, numbers = running.arguments.use(place, args, keywords)
        if use in known:
            return known[use](numbers)
        running.uses[use] = None
        if unforeseen is None:
            raise Unforeseen
        # Go on, to find all the other uses in this one trace.
        unforeseen.append(use)
        return running.arguments.answer(place, args, keywords)

    result = function(*ready.arguments.rebuilt(numbers, answer, known), *arrays)
    if unforeseen:
        raise Unforeseen
    unforeseen = None
    return ready.arguments.without_objects(result)


def _for(ready: Ready, function: Callable[..., Any], arrays: tuple) -> Any:
    outer, _thread.running = getattr(_thread, "running", None), ready
    try:
        return function(ready.arguments.numbers, ready.constants, arrays)
    finally:
        _thread.running = outer


def _quick_compiling() -> dict[str, Any]:
    """Options that more than halve the time to compile many small kernels for a CPU.

    The kernels run as fast. Newer JAX lacks the older emitters, and gains nothing from the rest.
    """
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 11):
        return {}
    is_unoptimised = jax.config.values["jax_disable_most_optimizations"]
    return {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": int(not is_unoptimised),
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, _MOST_THREADS),
    }
