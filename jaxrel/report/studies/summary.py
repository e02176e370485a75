"""What a study found, in a few lines."""

from typing import NamedTuple


class Summary(NamedTuple):
    """Lines of plain text, and the reasons to doubt the results, which the lines show as well."""

    lines: list[str]
    cautions: list[str]

    @classmethod
    def with_caution(cls, lines: list[str], not_ok: int, caution: str) -> "Summary":
        """The lines, which end with the caution if any results are not ok."""
        return cls([*lines, f"Caution: {caution}"], [caution]) if not_ok else cls(lines, [])
