"""Compiled programs, cached by what they compute and not by which objects were passed.

`jax.jit` knows a function by its identity. So it misses a changed global, and compiles again for
each new `lambda`. Here the user's functions are traced at every call, in each of the ways in which
the program uses them. Their constants become arguments, and their jaxprs are the key.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from jaxfw._base.arguments import Arguments, Use, holds_objects
from jaxfw._base.checks import is_traced
from jaxfw._base.detaching import detached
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
    """A call is under `jit`, `vmap` or `grad` in a way that rules out a cached program."""


class _Unforeseen(Exception):
    """The program uses a function in a way for which it has not been traced."""


class _Traced(NamedTuple):
    function: Hoisted
    constants: list
    key: _Key


class _Ready(NamedTuple):
    """A program, with the traces that it is made from and the constants that it takes."""

    program: "_Program | None"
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
        self._shape = _Key(self._arguments.shape, *map(jax.typeof, self._arguments.numbers))
        self._traces: dict[Use, _Traced] = {}
        self._ready: dict[Hashable, _Ready] = {}

    def run(self, function: Callable[..., T], *arrays: Any) -> T:
        """`function(*args, *arrays)`, compiled."""
        # Under `jit`, the caller's own program is what gets compiled and cached.
        if not _is_under_jit():
            with contextlib.suppress(Transformed):
                return self._cached(function, arrays, _Key(_types(arrays)), None)
        arguments = self._arguments

        def directly(numbers: list, arrays: tuple) -> T:
            result = function(*arguments.rebuilt(numbers, arguments.answer), *arrays)
            return arguments.without_objects(result)

        return arguments.with_objects(jax.jit(directly)(arguments.numbers, arrays))

    def in_stages(self, start: Any, options: dict) -> Callable[..., Any]:
        """`run` with options for the compiler, for a caller who reads the results on the host.

        The start must determine the types with which all stages call the user's functions. Under
        `jit`, `vmap` or `grad`, this or one of the runs raises `Transformed`.
        """
        if _is_under_jit() or is_traced(self._arguments.numbers, start):
            raise Transformed
        self._arguments.numbers = list(map(_on_device, self._arguments.numbers))
        types = _Key(_types(start), *options.items())
        return lambda function, *arrays: self._cached(function, arrays, types, options)

    def _cached(self, function: Callable, arrays: tuple, types: _Key, options: dict | None) -> Any:
        for _ in range(_MOST_TRACES):
            if (ready := self._ready.get((function, types))) is None:
                ready = self._prepared(function, arrays, types, options)
                self._ready[function, types] = ready
            if ready.program is None or (options is not None and is_traced(ready.constants)):
                break
            try:
                return ready.program(ready, arrays)
            except _Unforeseen:
                self._ready.clear()
        raise Transformed

    def _prepared(self, function: Callable, arrays: tuple, types: _Key, options: Any) -> _Ready:
        arguments = self._arguments
        shape = _Key(function, types, self._shape)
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
            program = _PROGRAMS.get(key, functools.partial(_Program, function, options))
        hoisted = {use: trace.function for use, trace in traces.items()}
        return _Ready(program, arguments, hoisted, constants, uses)

    def _traced(self, uses: dict, probe: Callable[..., Any], arrays: tuple) -> dict[Use, _Traced]:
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

        found: dict[Use, _Traced] = {}
        jax.eval_shape(rehearse, self._arguments.numbers, arrays)
        uses.update(dict.fromkeys(found))
        return found

    def _trace(self, use: Use) -> _Traced:
        if use not in self._traces:
            function, constants = self._arguments.traced(use)
            constants = list(map(_on_device, constants))
            self._traces[use] = _Traced(function, constants, _Key(use, function.key()))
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


class _Program:
    """A jitted function. It reads the user's objects from the call that it runs for."""

    def __init__(self, function: Callable[..., Any], options: dict | None) -> None:
        def program(*inputs: Any) -> Any:
            return self._trace(function, options is not None, *inputs)

        program.__name__ = function.__name__
        self._jitted, self._gives_objects = jax.jit(program, compiler_options=options), False

    def __call__(self, ready: _Ready, arrays: tuple) -> Any:
        outer, _thread.running = getattr(_thread, "running", None), ready
        try:
            result = self._jitted(ready.arguments.numbers, ready.constants, arrays)
        finally:
            _thread.running = outer
        return ready.arguments.with_objects(result) if self._gives_objects else result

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
                raise _Unforeseen
            # Go on, to find all the other uses in this one trace.
            unforeseen.append(use)
            return running.arguments.answer(place, args, keywords)

        def call() -> Any:
            args = ready.arguments.rebuilt(numbers, answer, known)
            return ready.arguments.without_objects(function(*args, *arrays))

        result = detached(call, keeps_rules=not is_final)
        if unforeseen:
            raise _Unforeseen
        unforeseen = None
        self._gives_objects |= holds_objects(result)
        return result


def _is_under_jit() -> bool:
    return isinstance(lax.iota(np.int32, 0), jax.core.Tracer)


def _types(arrays: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(arrays)
    return structure, tuple(map(jax.typeof, leaves))


def _on_device(number: Any) -> Any:
    is_large = isinstance(number, np.ndarray) and number.nbytes > _LARGE
    return jax.device_put(number) if is_large else number
