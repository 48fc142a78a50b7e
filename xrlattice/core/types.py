"""The names of the plain types that every package passes around."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Axes = Sequence[Array]
"""Angular frequencies along each dim; a density is evaluated on their tensor product."""

Index = tuple[int, ...]
"""The position of a slice in its stack, or of a tile among the tiles."""
