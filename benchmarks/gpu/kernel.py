"""A row of the GPU check."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Kernel(NamedTuple):
    name: str
    unit: str
    """The work that is counted, such as "a level of 10,000"."""
    build: Callable[[], tuple[Any, ...]]
    """Returns a function and then its arguments. It is called only if the row is wanted."""
    loop: str | None = None
    """The Python function whose loop does one unit in each turn. None if the unit is the whole call."""
    memory_limit: float = 1e9
    """In bytes."""
    most_launches: int | None = None
    most_waits: int | None = None
    check: Callable[[str], str | None] | None = None
    """Looks at the compiled program's text, and says what is wrong with it, if anything."""
