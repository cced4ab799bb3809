"""A call: today's traces of the user's functions, and the programs that belong to them."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxfw._base.checks import is_traced
from jaxfw._base.programs.arguments import Arguments, Use
from jaxfw._base.programs.cache import PROGRAMS, USES, Key
from jaxfw._base.programs.fingerprint import describe
from jaxfw._base.programs.hoisting import Hoisted
from jaxfw._base.programs.program import CachedProgram, Ready, Transformed, Unforeseen
from jaxfw._base.pytree import Packed

T = TypeVar("T")

_MOST_TRACES = 4  # one finds all uses but those of derivative rules; more would never end
_LARGE = 2**16  # bytes; below this, to copy an array is cheaper than to ask for a transfer


class _Traced(NamedTuple):
    function: Hoisted
    constants: list
    key: Key


class _Setting(NamedTuple):
    types: Key
    """Of the arrays that determine how the user's functions are called."""
    is_plain: bool
    """Whether the call is outside all transformations."""


class Call:
    """Pytrees that mix numbers with a user's functions and objects, for compiled programs.

    Each function is traced once, however many programs run. `probe` is a cheap function of the
    arguments that calls their functions and oracles: it spares a new program a second trace, and
    its jaxpr tells the user's own oracles apart.
    """

    def __init__(self, args: tuple, probe: Callable[..., Any] | None = None) -> None:
        self._arguments, self._probe = Arguments(args), probe
        self._shape = Key(self._arguments.shape, *map(jax.typeof, self._arguments.numbers))
        self._traces: dict[Use, _Traced] = {}
        self._ready: dict[Hashable, Ready] = {}

    def run(self, function: Callable[..., T], *arrays: Any) -> T:
        """`function(*args, *arrays)`, compiled."""
        # Under `jit`, the caller's own program is what gets compiled and cached.
        for is_plain in () if _is_under_jit() else (True, False):
            with contextlib.suppress(Transformed):
                return self._cached(function, arrays, self._setting(arrays, is_plain))
        arguments = self._arguments

        def directly(numbers: list, arrays: tuple) -> T:
            result = function(*arguments.rebuilt(numbers, arguments.answer), *arrays)
            return arguments.without_objects(result)

        return arguments.with_objects(jax.jit(directly)(arguments.numbers, arrays))

    def in_stages(self, first: Callable, second: Callable, start: tuple) -> Callable:
        """`run` for a caller who reads the results on the host.

        The caller will run `first` on the start and `second` on its result, so these two are
        compiled side by side. Under `jit`, `vmap` or `grad`, this or a run raises `Transformed`.
        """
        if _is_under_jit():
            raise Transformed
        setting = self._setting(start, is_plain=True)
        self._arguments.numbers = list(map(_on_device, self._arguments.numbers))
        ready = self._ready_for(first, start, setting)
        if ready.program.is_new and _compiles_ahead(ready, start):
            lowered = self._cached(first, start, setting, CachedProgram.lower)
            with _compiling(lowered):
                self._cached(second, (lowered.out_info,), setting, CachedProgram.lower).compile()
        return lambda function, *arrays: self._cached(function, arrays, setting)

    def _setting(self, arrays: tuple, is_plain: bool) -> _Setting:
        if is_plain and is_traced(self._arguments.numbers, arrays):
            raise Transformed
        leaves, structure = jax.tree.flatten(arrays)
        return _Setting(Key(is_plain, structure, *map(jax.typeof, leaves)), is_plain)

    def _cached(
        self,
        function: Callable,
        arrays: tuple,
        setting: _Setting,
        act: Callable = CachedProgram.__call__,
    ) -> Any:
        for _ in range(_MOST_TRACES):
            ready = self._ready_for(function, arrays, setting)
            try:
                return act(ready.program, ready, arrays)
            except Unforeseen:
                self._ready.clear()
        raise Transformed

    def _ready_for(self, function: Callable, arrays: tuple, setting: _Setting) -> Ready:
        if (ready := self._ready.get((function, setting.types))) is None:
            ready = self._ready[function, setting.types] = self._prepared(function, arrays, setting)
        return ready

    def _prepared(self, function: Callable, arrays: tuple, setting: _Setting) -> Ready:
        arguments = self._arguments
        shape = Key(function, setting.types, self._shape)
        probe = self._probe or function
        uses: dict[Use, None] = USES.get(shape, dict)
        traces = self._traced(uses, probe, arrays)

        oracles = self._oracles(probe, arrays) if arguments.has_own_oracle else None
        constants = [trace.constants for trace in traces.values()]
        # A derivative rule is traced after its program, and must meet the same oracle.
        tracers = oracles and tuple(map(type, jax.tree.leaves((arguments.numbers, constants))))
        functions = tuple(trace.key for trace in traces.values())
        key = Key(shape, functions, arguments.key_of_objects(traces), describe(oracles), tracers)
        if is_traced(oracles and oracles.consts, setting.is_plain and constants):
            raise Transformed
        program = PROGRAMS.get(key, functools.partial(CachedProgram, function, setting.is_plain))
        hoisted = {use: trace.function for use, trace in traces.items()}
        return Ready(program, arguments, hoisted, constants, uses)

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
            self._traces[use] = _Traced(function, constants, Key(use, function.key()))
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


def _compiles_ahead(ready: Ready, arrays: tuple) -> bool:
    """Whether types alone tell the next program: not if an input ties its results to a device."""
    inputs = jax.tree.leaves((ready.arguments.numbers, ready.constants, arrays))
    is_tied = any(getattr(leaf, "committed", False) for leaf in inputs)
    return not is_tied and not jax.config.values["jax_disable_jit"]


@contextlib.contextmanager
def _compiling(lowered: jax.stages.Lowered) -> Iterator[None]:
    """Compile in the background, unless this thread has settings that another would lack."""
    settings = jax.config.values
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: jax.config.values == settings and lowered.compile())
        yield


def _is_under_jit() -> bool:
    return isinstance(jax.device_put(0), jax.core.Tracer)


def _on_device(number: Any) -> Any:
    if not isinstance(number, np.ndarray) or number.nbytes <= _LARGE:
        return number
    with jax.ensure_compile_time_eval():  # the probe's trace is not the only one to use it
        return jax.device_put(number)
