"""A `Fit` as text and as HTML, from one report."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xrlattice.core.exceptions import Status
from xrlattice.labelled.results.table import FitInfo
from xrlattice.models.families.family import Family
from xrlattice.single.fitting.likelihoods.base import Kind

# More fits than this do not fit a line, so they are shown as quantiles.
_MAX_COLUMNS = 6
_DERIVED = (
    "determinism",
    "interpolation_variance",
    "correlation_length",
    "anisotropy_ratio",
    "anisotropy_angle",
)
_LIKELIHOODS = {Kind.exact: "exact", Kind.exact_torus: "exact (FFT)", Kind.vecchia: "Vecchia"}
_METHODS = {"ml": "maximum likelihood", "pseudo": "pseudo-likelihood", "spectral": "spectral"}


class Text(str):
    """A `Text` is a string that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class Report(NamedTuple):
    """A `Report` holds a title, (label, text) facts, and a table whose first row is its heading."""

    title: str
    facts: list[tuple[str, str]]
    rows: list[list[str]]


def _number(value: float, digits: int = 5) -> str:
    return "-" if np.isnan(value) else f"{value:.{digits}g}"


def _facts(table: xr.Dataset, info: FitInfo) -> list[tuple[str, str]]:
    codes, counts = np.unique(table["status"], return_counts=True)
    single, at_limit = table["status"].size == 1, int(table["at_limit"].sum())
    status = ", ".join(
        ("" if single else f"{n:,} ") + Status(c).name for c, n in zip(codes, counts, strict=True)
    )
    if at_limit:
        status += f", {'' if single else f'{at_limit:,} '}at the stationarity limit"
    kinds = [_LIKELIHOODS[Kind(kind)] for kind in np.unique(table["likelihood"]) if kind >= 0]
    # Where tiles overlap, each adds to the totals only the share that its own cells have.
    shares = (table["n_own"] / table["n_obs"].clip(1)).fillna(1)
    totals = (table[["deviance", "aic", "bic", "n_used", "n_obs"]] * shares).sum(min_count=1)
    criteria = [f"{totals[name].item():,.2f}" for name in ("deviance", "aic", "bic")]
    cells = f"{totals['n_used'].item():,.0f} used of {totals['n_obs'].item():,.0f} observed"
    cells += ", counting overlaps" * bool(table["n_own"].isnull().any())
    return [
        ("status", status),
        (
            "likelihood",
            (" and ".join(kinds) or "none") + ", of contrasts" * info.mean_model.contrasts,
        ),
        ("cells", cells),
        ("deviance" if single else "total deviance", "{}  (AIC {}, BIC {})".format(*criteria)),
    ]


def _rows(table: xr.Dataset) -> list[list[str]]:
    dims, count = table["status"].dims, table["status"].size
    names = [*table["parameter"].values, *_DERIVED]
    params = table["params"].transpose("parameter", *dims).values.reshape(-1, count)
    values = np.vstack(
        [params, *(table[name].transpose(*dims).values.ravel() for name in _DERIVED)]
    )
    if count == 1:
        errors = [_number(error, 2) for error in table["std_errors"].values.ravel()]
        heading = ["estimate", "std error"]
        of_derived = (table.get(f"{name}_error") for name in _DERIVED)
        errors += ["" if error is None else _number(error.item(), 2) for error in of_derived]
        cells = [[_number(v), e] for v, e in zip(values[:, 0], errors, strict=True)]
    elif len(dims) == 1 and count <= _MAX_COLUMNS:
        heading = [
            f"{dims[0]} {name}" for name in table[dims[0]].to_index().to_flat_index().astype(str)
        ]
        cells = [[_number(value, 4) for value in row] for row in values]
    else:
        heading = ["10%", "median", "90%"]
        known = [row[~np.isnan(row)] if not np.isnan(row).all() else row for row in values]
        quantiles = [np.quantile(row, [0.1, 0.5, 0.9], method="nearest") for row in known]
        cells = [[_number(value, 4) for value in row] for row in quantiles]
    return [["", *heading], *([name, *row] for name, row in zip(names, cells, strict=True))]


def report(table: xr.Dataset, family: Family, dims: Sequence[str], info: FitInfo) -> Report:
    lattice = zip(dims, info.cell_size, info.boundary, strict=True)
    facts = [
        ("lattice", ", ".join(f"{dim} (step {step:.6g}, {kind})" for dim, step, kind in lattice)),
        ("method", _METHODS.get(info.method, info.method)),
    ]
    if info.transform.chosen or not info.transform.is_identity:
        facts.append(("transform", str(info.transform)))
    if sizes := table["status"].sizes:
        facts.insert(0, ("fits", " × ".join(f"{size} along {dim}" for dim, size in sizes.items())))
    title = f"xrlattice.Fit: {family!r}"
    if table["status"].chunks is not None or not table["status"].size:
        return Report(title, [*facts, ("status", "lazy: call .compute() to see the estimates")], [])
    return Report(title, facts + _facts(table, info), _rows(table))


def as_text(report: Report) -> str:
    width = max(len(name) for name, _ in report.facts)
    lines = [f"<{report.title}>", *(f"{name:<{width}}  {text}" for name, text in report.facts)]
    if report.rows:
        widths = [max(map(len, column)) for column in zip(*report.rows, strict=True)]
        lines.append("")
        for name, *cells in report.rows:
            padded = (cell.rjust(w) for cell, w in zip(cells, widths[1:], strict=True))
            lines.append("  ".join([name.ljust(widths[0]), *padded]).rstrip())
    return "\n".join(lines)


def as_html(report: Report) -> str:
    def row(cells: Sequence[str], tag: str, align: str) -> str:
        first, *rest = map(html.escape, cells)
        tail = "".join(f'<{tag} style="text-align:{align}">{cell}</{tag}>' for cell in rest)
        return f'<tr><th style="text-align:left">{first}</th>{tail}</tr>'

    facts = "".join(row(fact, "td", "left") for fact in report.facts)
    rows = "".join(row(cells, "td" if i else "th", "right") for i, cells in enumerate(report.rows))
    title = f"<strong>{html.escape(report.title)}</strong>"
    return f"<div>{title}<table>{facts}</table><table>{rows}</table></div>"
