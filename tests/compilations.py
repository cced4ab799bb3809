"""Counting the programs that JAX compiles."""

import contextlib

import jax

_records = []


def _listen(event, seconds, fun_name=None, **_):
    if event.endswith("backend_compile_duration"):
        for record in _records:
            record.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextlib.contextmanager
def compilations():
    """A list that gets the name of each program compiled, or read from the persistent cache."""
    _records.append(record := [])
    try:
        yield record
    finally:
        _records.pop()
