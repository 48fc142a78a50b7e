"""Axes to draw on, and the two kinds of panel that all pictures are made of."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.types import Array

# A panel holds a square map with its colour bar, and three of them fit a notebook's width.
_PANEL_INCHES = (4.4, 3.6)
# More would make each panel too small to read.
_MAX_COLUMNS = 3


class Scale(NamedTuple):
    """A `Scale` holds the positions along one side of a panel, and their label."""

    values: Array
    label: str


def require_matplotlib() -> Any:
    """Return pyplot, or raise an error that says how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is not installed. Run: pip install matplotlib"
        ) from error
    return plt


def panels(ax: Any, count: int) -> Array:
    """Return `count` Axes: the user's, a single one of the user's split up, or new ones."""
    plt = require_matplotlib()
    if ax is None:
        rows = -(-count // _MAX_COLUMNS)
        columns = -(-count // rows)
        size = (_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows)
        _, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
        axes = grid.ravel()
        for spare in axes[count:]:
            spare.remove()
        return axes[:count]
    axes = np.ravel(np.asarray(ax, dtype=object))
    if len(axes) == count:
        return axes
    if len(axes) == 1 and axes[0].get_subplotspec() is not None:
        # One Axes stands for the place that the panels share.
        figure, cells = axes[0].figure, axes[0].get_subplotspec().subgridspec(1, count, wspace=0.5)
        axes[0].set_subplotspec(cells[0])
        return np.array(
            [axes[0], *(figure.add_subplot(cells[k]) for k in range(1, count))], dtype=object
        )
    raise ValueError(
        f"ax= has {len(axes)} Axes, and this picture has {count} panels. Pass {count}, or one to "
        "split."
    )


def image(
    ax: Any, scales: Sequence[Scale], values: Array, title: str, label: str, **style: Any
) -> None:
    """Draw a 2-D field over (vertical, horizontal) scales, with its colour bar."""
    rows, columns = scales
    mesh = ax.pcolormesh(
        _edges(columns.values), _edges(rows.values), values, rasterized=True, **style
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(title=title, xlabel=columns.label, ylabel=rows.label)
    ax.locator_params(axis="x", nbins=4)


def _edges(centres: Array) -> Array:
    step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else 1
    return centres[0] + step * (np.arange(len(centres) + 1) - 0.5)
