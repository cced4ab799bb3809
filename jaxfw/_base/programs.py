"""Compiled programs, cached by what they compute and not by which objects were passed.

`jax.jit` knows a function by its identity. So it misses a changed global, and compiles again for
each new `lambda`. Here the user's functions are traced at every call, in each of the ways in which
the program uses them. Their constants become arguments, and their jaxprs are the key.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxfw._base.arguments import Arguments, Use
from jaxfw._base.checks import is_traced
from jaxfw._base.fingerprint import describe
from jaxfw._base.hoisting import Hoisted
from jaxfw._base.pytree import Packed

T = TypeVar("T")

MOST_PROGRAMS = 64  # each holds some hundred memory mappings, of the 65,530 that Linux allows
_MOST_TRACES = 4  # one finds all uses but those of derivative rules; more would never end
_LARGE = 2**16  # bytes; below this, to copy an array is cheaper than to ask for a transfer


class _Recent:
    """A map that forgets what was used least recently. Threads can share it."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.RLock()
        self.entries: collections.OrderedDict = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self.lock:
            key, value = self.entries.pop(key, None) or (key, make())
            self.entries[key] = key, value
            while len(self.entries) > self.size:
                self.entries.popitem(last=False)
        return value


class _Key:
    """A deep tuple, hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and other.parts == self.parts


_USES, _PROGRAMS = _Recent(4 * MOST_PROGRAMS), _Recent(MOST_PROGRAMS)
_thread = threading.local()
"""`running` is the program that this thread is calling. The cache holds on to nothing of it."""


class Transformed(Exception):
    """A call that was to be plain is under `jit`, `vmap` or `grad`."""


class _Unforeseen(Exception):
    """The program uses a function in a way for which it has not been traced."""


class _Trace(NamedTuple):
    function: Hoisted
    constants: list
    key: _Key


class _Ready(NamedTuple):
    """A program, with the traces that it is made from and the constants that it takes."""

    program: Callable[..., Any] | None
    """None if it cannot be shared."""
    arguments: Arguments
    functions: dict[Use, Hoisted]
    constants: list[list]
    uses: dict[Use, None]
    """All that any call has found this program to have."""


class Call:
    """Pytrees that mix numbers with a user's functions and objects, for compiled programs.

    Each function is traced once, however many programs run. `probe` is a cheap function of the
    arguments that calls their functions and oracles: it spares a new program a second trace, and
    its jaxpr tells the user's own oracles apart.
    """

    def __init__(self, args: tuple, probe: Callable[..., Any] | None = None) -> None:
        self._arguments, self._probe = Arguments(args), probe
        self._traces: dict[Use, _Trace] = {}
        self._ready: dict[Hashable, _Ready] = {}

    def run(self, function: Callable[..., T], *arrays: Any, plain: dict | None = None) -> T:
        """`function(*args, *arrays)`, compiled.

        `plain` holds options for the compiler. They, and a caller who reads the result on the host,
        need a call outside all transformations: any other raises `Transformed`.
        """
        arguments = self._arguments
        is_staged = isinstance(lax.iota(np.int32, 0), jax.core.Tracer)
        if plain is not None and (is_staged or is_traced(arguments.numbers, arrays)):
            raise Transformed
        # Under `jit`, the caller's own program is what gets compiled and cached.
        for _ in range(0 if is_staged else _MOST_TRACES):
            ready = self._prepared(function, arrays, plain)
            if ready.program is None or (plain is not None and is_traced(ready.constants)):
                break
            outer, _thread.running = getattr(_thread, "running", None), ready
            try:
                result = ready.program(arguments.numbers, ready.constants, arrays)
            except _Unforeseen:
                self._ready.clear()
                continue
            finally:
                _thread.running = outer
            if plain is not None and is_traced(result):
                raise Transformed
            return arguments.with_objects(result)
        if plain is not None:
            raise Transformed

        def directly(numbers: list, arrays: tuple) -> T:
            result = function(*arguments.rebuilt(numbers, arguments.answer), *arrays)
            return arguments.without_objects(result)

        return arguments.with_objects(jax.jit(directly)(arguments.numbers, arrays))

    def _prepared(self, function: Callable[..., Any], arrays: tuple, plain: dict | None) -> _Ready:
        leaves, structure = jax.tree.flatten(arrays)
        inputs = _Key(function, structure, tuple(map(jax.typeof, leaves)), describe(plain))
        if inputs in self._ready:
            return self._ready[inputs]
        arguments = self._arguments
        shape = _Key(inputs, arguments.shape, tuple(map(jax.typeof, arguments.numbers)))
        probe, uses = self._probe or function, _USES.get(shape, dict)
        traces = self._traced(uses, probe, arrays)

        oracles = self._oracles(probe, arrays) if arguments.has_own_oracle else None
        constants = [trace.constants for trace in traces.values()]
        # A derivative rule is traced after its program, and must meet the same oracle.
        tracers = oracles and tuple(map(type, jax.tree.leaves((arguments.numbers, constants))))
        functions = tuple(trace.key for trace in traces.values())
        key = _Key(shape, functions, arguments.key_of_objects(traces), describe(oracles), tracers)
        program = None
        if not (oracles and is_traced(oracles.consts)):
            program = _PROGRAMS.get(key, functools.partial(_program, function, plain))
        if plain is not None:  # more programs will follow
            arguments.numbers = list(map(_on_device, arguments.numbers))
        hoisted = {use: trace.function for use, trace in traces.items()}
        self._ready[inputs] = _Ready(program, arguments, hoisted, constants, uses)
        return self._ready[inputs]

    def _traced(self, uses: dict, probe: Callable[..., Any], arrays: tuple) -> dict[Use, _Trace]:
        """Today's trace for each known use. The probe finds the first ones."""
        try:
            if uses or not self._arguments.has_functions:
                return {use: self._trace(use) for use in list(uses)}
        except Exception:
            uses.clear()  # the probe or the program will raise it again, with their own advice

        def answer(place: int, args: tuple, keywords: dict) -> Any:
            use, numbers = self._arguments.use(place, args, keywords)
            trace = found[use] = self._trace(use)
            return trace.function(trace.constants, numbers)

        def rehearse(numbers: list, arrays: tuple) -> None:
            probe(*self._arguments.rebuilt(numbers, answer), *arrays)

        found: dict[Use, _Trace] = {}
        jax.eval_shape(rehearse, self._arguments.numbers, arrays)
        uses.update(dict.fromkeys(found))
        return found

    def _trace(self, use: Use) -> _Trace:
        if use not in self._traces:
            function, constants = self._arguments.traced(use)
            constants = list(map(_on_device, constants))
            self._traces[use] = _Trace(function, constants, _Key(use, function.key()))
        return self._traces[use]

    def _oracles(self, probe: Callable[..., Any], arrays: tuple) -> ClosedJaxpr:
        """The jaxpr of the probe. Functions have their own keys, so here they give zeros."""

        def answer(place: int, args: tuple, keywords: dict) -> Any:
            return self._trace(self._arguments.use(place, args, keywords)[0]).function.zeros()

        def probed(numbers: list, arrays: tuple) -> list:
            return Packed.of(probe(*self._arguments.rebuilt(numbers, answer), *arrays)).numbers

        return jax.make_jaxpr(probed)(self._arguments.numbers, arrays)


def jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for any arguments: numbers are traced, and functions count by what they compute."""
    return functools.wraps(function)(lambda *args: Call(args).run(function))


def _program(function: Callable[..., Any], options: dict | None) -> Callable[..., Any]:
    def program(numbers: list, constants: list[list], arrays: tuple) -> Any:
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
                raise _Unforeseen
            # Go on, to find all the other uses in this one trace.
            unforeseen.append(use)
            return running.arguments.answer(place, args, keywords)

        def call() -> Any:
            args = ready.arguments.rebuilt(numbers, answer, known)
            return ready.arguments.without_objects(function(*args, *arrays))

        result = _on_copies(call) if ready.arguments.has_own_oracle else call()
        if unforeseen:
            raise _Unforeseen
        unforeseen = None
        return result

    program.__name__ = function.__name__
    return jax.jit(program, compiler_options=options)


def _on_copies(call: Callable[[], T]) -> T:
    """The arrays of a user's own oracle are built into the program, so give it copies to keep."""
    traced, result = jax.make_jaxpr(call, return_shape=True)()
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
    return jax.tree.structure(result).unflatten(jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, copies))())


def _on_device(number: Any) -> Any:
    is_large = isinstance(number, np.ndarray) and number.nbytes > _LARGE
    return jax.device_put(number) if is_large else number
