"""One cached program, in which the user's functions are jaxprs with their constants outside."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxfw._base.programs.arguments import Arguments, Use, holds_objects
from jaxfw._base.programs.detaching import detached
from jaxfw._base.programs.hoisting import Hoisted

_thread = threading.local()
"""`running` is the program that this thread is calling. The cache holds on to nothing of it."""


class Unforeseen(Exception):
    """The program uses a function in a way for which it has not been traced."""


class Ready(NamedTuple):
    """A program, with the traces that it is made from and the constants that it takes."""

    program: "Program"
    arguments: Arguments
    functions: dict[Use, Hoisted]
    constants: list[list]
    uses: dict[Use, None]
    """All that any call has found this program to have."""


class Program:
    """A jitted function. It reads the user's objects from the call that it runs for."""

    def __init__(self, function: Callable[..., Any], options: dict | None) -> None:
        def program(*inputs: Any) -> Any:
            return self._trace(function, options is not None, *inputs)

        program.__name__ = function.__name__
        self._jitted = jax.jit(program, compiler_options=options)
        self.is_new, self._gives_objects = True, False

    def __call__(self, ready: Ready, arrays: tuple) -> Any:
        result = _for(ready, self._jitted, arrays)
        return ready.arguments.with_objects(result) if self._gives_objects else result

    def lower(self, ready: Ready, arrays: tuple) -> jax.stages.Lowered:
        """Once this has been compiled, a call finds the executable."""
        return _for(ready, self._jitted.lower, arrays)

    def _trace(self, function: Callable, is_final: bool, *inputs: Any) -> Any:
        """A final program is one that nobody will differentiate."""
        ready, (numbers, constants, arrays) = _thread.running, inputs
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

        def call() -> Any:
            args = ready.arguments.rebuilt(numbers, answer, known)
            return ready.arguments.without_objects(function(*args, *arrays))

        result = detached(call, keeps_rules=not is_final)
        if unforeseen:
            raise Unforeseen
        unforeseen = None
        self.is_new = False
        self._gives_objects |= holds_objects(result)
        return result


def _for(ready: Ready, function: Callable[..., Any], arrays: tuple) -> Any:
    outer, _thread.running = getattr(_thread, "running", None), ready
    try:
        return function(ready.arguments.numbers, ready.constants, arrays)
    finally:
        _thread.running = outer
