"""Tell whether TOML or JSON is nested so deeply that reading it would exhaust the stack or the memory."""

import re
from collections.abc import Iterator
from typing import Any

from jaxrel.files.limits import MAX_NESTING

# A closing quote is optional, so that text without one is passed over once and not again and again.
_TEXT_OR_COMMENT = re.compile(
    r"""
      "{3} (?: \\. | [^"\\] | "(?!"") )*+ "{0,5}
    | '{3} (?: [^'] | '(?!'') )*+ '{0,5}
    | " (?: \\. | [^"\\\n] )*+ "?
    | ' [^'\n]*+ '?
    | \# [^\n]*+
    """,
    re.VERBOSE | re.DOTALL,
)


def has_long_key(toml: str) -> bool:
    """Whether a dotted key has too many parts. The parser's time and memory grow with their square."""
    keys_and_numbers = re.split(r"[=,\n]", _TEXT_OR_COMMENT.sub("", toml))
    return any(piece.count(".") > MAX_NESTING for piece in keys_and_numbers)


def by_depth(content: Any) -> Iterator[list[Any]]:
    """The values at each depth of nested dicts and lists, found without recursion."""
    values = [content]
    while values:
        yield values
        containers = (value for value in values if isinstance(value, dict | list))
        values = [item for one in containers for item in (one.values() if isinstance(one, dict) else one)]


def is_too_deep(content: Any) -> bool:
    return any(depth > MAX_NESTING for depth, _ in enumerate(by_depth(content)))
