"""Spectra, lag maps, correlation profiles and parameter maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.types import Array
from xrlattice.labelled.plots.canvas import Scale, image, panels

# This is the two-sided 5% point of the normal distribution.
_SIGNIFICANT = 1.96
# More names would run into each other.
_MOST_TICKS = 8


def spectra(ax: Any, scales: Sequence[Scale], curves: Mapping[str, Array], label: str) -> Any:
    """Draw log spectra, as lines on one panel in 1-D and as a panel each in 2-D.

    The panels share one scale of colours.
    """
    if len(scales) == 1:
        (ax,) = panels(ax, 1)
        positive = scales[0].values > 0
        for name, values in curves.items():
            ax.loglog(scales[0].values[positive], values[positive], label=name)
        ax.set(title="Spectrum", xlabel=scales[0].label, ylabel=label)
        # Over a decade or two, the default labels of a log axis run into each other.
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.legend()
        return ax
    axes = panels(ax, len(curves))
    logs = {name: np.log10(np.where(values > 0, values, np.nan)) for name, values in curves.items()}
    low, high = np.nanquantile(next(iter(logs.values())), [0.001, 0.9995])
    for ax, (name, values) in zip(axes, logs.items(), strict=True):
        image(
            ax,
            scales,
            values,
            f"Spectrum: {name}",
            f"log10 {label}",
            vmin=low,
            vmax=high,
            cmap="magma",
        )
    return axes if len(axes) > 1 else axes[0]


def lag_map(
    ax: Any, scales: Sequence[Scale], values: Array, errors: Array | None, title: str
) -> Any:
    """Draw values over lags, without lag 0. Dots mark those that differ from 0 at the 5% level."""
    (ax,) = panels(ax, 1)
    values = np.where(sum(np.ix_(*(scale.values**2 for scale in scales))) == 0, np.nan, values)
    marked = (
        np.zeros(values.shape, bool) if errors is None else np.abs(values) > _SIGNIFICANT * errors
    )
    title += "" if errors is None else "\n(dots: significant at 5%)"
    if len(scales) == 1:
        ax.bar(scales[0].values, values, color="tab:blue")
        ax.scatter(scales[0].values[marked], values[marked], c="black", s=12, zorder=3)
        ax.set(title=title, xlabel=scales[0].label, ylabel="correlation")
        return ax
    most = np.nanmax(np.abs(values), initial=1e-3)
    image(ax, scales, values, title, "correlation", vmin=-most, vmax=most, cmap="RdBu_r")
    rows, columns = np.nonzero(marked)
    ax.scatter(scales[1].values[columns], scales[0].values[rows], c="black", s=12)
    return ax


def profiles(
    ax: Any,
    lags: Mapping[str, Array],
    points: Mapping[str, Array],
    lines: Mapping[str, Array],
    title: str,
    label: str = "correlation",
) -> Any:
    """Draw for each dim the data as points, and the model as a line of the same colour."""
    (ax,) = panels(ax, 1)
    for k, (dim, steps) in enumerate(lags.items()):
        if dim in points:
            ax.plot(steps, points[dim], "o", color=f"C{k}", markersize=4, label=f"data along {dim}")
        if dim in lines:
            ax.plot(steps, lines[dim], color=f"C{k}", label=f"model along {dim}")
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(title=title, xlabel="lag [cells]", ylabel=label)
    ax.legend()
    return ax


def maps(ax: Any, scales: Sequence[Scale], fields: Mapping[str, tuple[Array, str]]) -> Any:
    """Draw one panel per field, given as title: (values, label). Over one dim a field is a line."""
    axes = panels(ax, len(fields))
    for ax, (title, (values, label)) in zip(axes, fields.items(), strict=True):
        values = np.where(np.isfinite(values), values, np.nan)
        if len(scales) == 1:
            ax.plot(scales[0].values, values, "o-")
            ax.set(title=title, xlabel=scales[0].label, ylabel=label)
        elif title == "anisotropy_angle":
            image(ax, scales, values, title, label, cmap="twilight", vmin=0, vmax=180)
        else:
            image(ax, scales, values, title, label)
    return axes


def cross_out(ax: Any, scales: Sequence[Scale], marked: Array, values: Array) -> None:
    """Put a cross on the `marked` places of a panel of `maps`, which are not determined."""
    if not marked.any():
        return
    places = [scale.values[at] for scale, at in zip(scales, np.nonzero(marked), strict=True)]
    x, y = places[::-1] if len(scales) == 2 else (places[0], values[marked])
    size = min(100 / max(marked.shape), 8) ** 2  # in square points, so that a cross fits its tile
    ax.scatter(x, y, size, "tab:red", marker="x", linewidths=0.8, zorder=3, label="not determined")
    ax.legend(loc="upper right", fontsize="small")


def matrices(ax: Any, names: Sequence[str], values: Mapping[str, Array], label: str) -> Any:
    """Draw one panel per matrix of correlations, whose rows and columns have these names."""
    axes, scale = panels(ax, len(values)), Scale(np.arange(len(names)), "")
    ticks = np.unique(np.linspace(0, len(names) - 1, _MOST_TICKS).round().astype(int))
    least = np.nanmin(list(values.values()), initial=0.99)
    shown = [names[k] for k in ticks]
    for ax, (title, matrix) in zip(axes, values.items(), strict=True):
        image(ax, [scale, scale], matrix, title, label, vmin=least, vmax=1)
        ax.set_xticks(ticks, shown, rotation=90, fontsize="small")
        ax.set_yticks(ticks, shown, fontsize="small")
        ax.invert_yaxis()
    return axes


def by_distance(
    ax: Any,
    scale: Scale,
    lines: Mapping[str, Array],
    title: str,
    label: str,
    goal: float | None = None,
) -> None:
    for name, values in lines.items():
        ax.plot(scale.values, values, "o-", label=name)
    if goal is not None:
        ax.axhline(goal, color="grey", linestyle="--", label="promised")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(title=title, xlabel="distance into the gap [cells]", ylabel=label)
    ax.legend()


def add_biases(ax: Any, lines: Mapping[str, tuple[Array, Array]]) -> None:
    """Add lines of bias to a panel of `by_distance`. A negative distance lies outside the gap."""
    for (name, (distances, values)), colour in zip(lines.items(), ["C0", "C3"], strict=False):
        ax.plot(distances, values, ".--", color=colour, label=name)
    ax.axhline(0, color="grey", linewidth=0.5)
    if any((distances < 0).any() for distances, _ in lines.values()):
        ax.set_xscale("symlog", base=2, linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.axvline(0, color="grey", linewidth=0.5)
        ax.set_xlabel("distance into the gap, or (−) from it [cells]")
    ax.legend(fontsize="small")
