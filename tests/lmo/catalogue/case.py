from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Case:
    oracle: Any
    like: Any
    minimum: Any
    on_host: bool = False
