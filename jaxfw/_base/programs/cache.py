"""The bounded cache of programs."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

T = TypeVar("T")

MOST_PROGRAMS = 64  # each holds some hundred memory mappings, of the 65,530 that Linux allows


class Recent:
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


class Key:
    """A deep tuple, hashed once."""

    def __init__(self, *parts: object) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and other.parts == self.parts


PROGRAMS = Recent(MOST_PROGRAMS)
USES = Recent(4 * MOST_PROGRAMS)
"""For each shape of call, the ways in which its program uses the user's functions."""
