"""Results as plain text."""

from collections.abc import Sequence
from typing import Any

import jax


class Printable:
    """Shows `_summary()` wherever the object is printed, in a terminal or a notebook."""

    def _summary(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return f"{type(self).__name__}(<traced>)"
        return self._summary()


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Left-aligned columns under a header."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def listing(items: Sequence[Any], most: int = 8) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
