"""NetCDF files and Zarr stores: one, or one for each date."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.cli import masks
from xrlattice.cli.codes import Codes
from xrlattice.cli.dates import dates_of
from xrlattice.cli.source import Part, Reading, Source, is_large, opening
from xrlattice.labelled.inputs.variables import TO_FILL, decoded, rasters_of
from xrlattice.labelled.raster.dims import lattice_dims

CLASSIC_NETCDF = b"CDF"


def require_engine(kind: str) -> None:
    engines = {"zarr": {"zarr"}, "netcdf": {"netcdf4", "h5netcdf"}}.get(kind)
    if engines and not engines & xr.backends.list_engines().keys():
        package = "zarr" if kind == "zarr" else "netCDF4"
        raise ImportError(
            f"This format needs {package}, which is not installed. Run: pip install {package}"
        )


def _require_whole(path: Path, data: xr.Dataset) -> None:
    """Refuse a classic NetCDF file that is cut short, as what it lacks would read as zeros."""
    with path.open("rb") as file:
        classic = file.read(3) == CLASSIC_NETCDF
    sizes = (
        v.size * np.dtype(v.encoding.get("dtype", v.dtype)).itemsize
        for v in data.variables.values()
    )
    if classic and path.stat().st_size < sum(sizes):
        raise OSError("it is shorter than its variables")


def opened(path: Path, kind: str, group: str) -> tuple[xr.Dataset, list[str]]:
    """Open one group of a file. Return it, and the names of the variables in the other groups."""
    require_engine(kind)
    engine = "zarr" if kind == "zarr" else None
    options: dict[str, Any] = {"engine": engine, "decode_coords": "all", "decode_timedelta": False}
    with opening(path):
        try:
            groups = xr.open_groups(path, **options)
        except ValueError:  # "months since" is no length of time, but the numbers serve
            groups = xr.open_groups(path, decode_times=False, **options)
        for dataset in groups.values() if kind == "netcdf" else ():
            _require_whole(path, dataset)
    groups = {key.strip("/."): dataset for key, dataset in groups.items()}
    if group not in groups:
        raise ValueError(
            f"{path} has no group {group!r}. Choose from {sorted(filter(None, groups))}."
        )
    others = [
        f"{key}/{name}".strip("/")
        for key, dataset in groups.items()
        if key != group
        for name in dataset.data_vars
    ]
    data = groups[group]
    above = [
        dataset for key, dataset in groups.items() if f"{group}/".startswith(f"{key}/") or not key
    ]
    inherited = {
        k: c
        for dataset in above
        for k, c in dataset.coords.items()
        if set(c.dims) <= set(data.dims)
    }
    return data.assign_coords(
        {k: c.variable for k, c in inherited.items() if k not in data.variables}
    ), others


def _joined(
    paths: Sequence[Path], datasets: list[xr.Dataset], form: str | None
) -> tuple[xr.Dataset, list[Part], str]:
    """Join the files' datasets along time, which comes from their names if they have none.

    Return the joined Dataset, the part of it that each file gave, and where the dates came from.
    """
    dated_by = "the files' own times"
    if not all("time" in dataset.coords for dataset in datasets):
        dates, dated_by = dates_of(paths, [{}] * len(paths), form)
        if dates is None:
            raise ValueError("The files have no time, nor dates in their names. Pass --dates.")
        datasets = [
            dataset.assign_coords(time=np.datetime64(d, "ns"))
            for dataset, d in zip(datasets, dates, strict=True)
        ]
    if len({dataset.time.attrs.get("units") for dataset in datasets}) > 1:
        raise ValueError("The files count their times from different starts. Join them first.")
    stops = np.cumsum([dataset.time.size for dataset in datasets]).tolist()
    parts = [
        Part(
            path, {"time": slice(stop - dataset.time.size, stop) if dataset.time.ndim else stop - 1}
        )
        for path, dataset, stop in zip(paths, datasets, stops, strict=True)
    ]
    which: Any = (
        "minimal" if datasets[0].time.ndim else [k for k, v in datasets[0].items() if v.ndim > 1]
    )
    try:
        return (
            xr.concat(
                datasets, "time", data_vars=which, coords="minimal", compat="override", join="exact"
            ),
            parts,
            dated_by,
        )
    except ValueError as error:
        raise ValueError(
            f"The files are not on one grid, or differ in their variables: {error}"
        ) from error


def _without(variable: xr.DataArray, nodata: float) -> xr.DataArray:
    """Return a variable whose cells of this `nodata` value count as gaps.

    That is a stored value, while xarray has unpacked the variable.
    """
    scale, offset = variable.encoding.get("scale_factor"), variable.encoding.get("add_offset", 0)
    if scale is None:
        return variable.assign_attrs(missing_value=nodata + offset)
    values = decoded(variable)
    return masks.masked(values, ~(abs(values - (nodata * scale + offset)) < abs(scale) / 2))


def _chosen(
    data: xr.Dataset, path: Path, asked: Sequence[str], others: Sequence[str]
) -> list[Hashable]:
    if unknown := [name for name in asked if name not in data.data_vars]:
        raise ValueError(
            f"{path} has no variable {unknown[0]!r}. Choose from {[*data.data_vars, *others]}."
        )
    if others and not data.data_vars:
        raise ValueError(
            f"The variables of {path} are in groups. Pass --variable with one of {others}."
        )
    return list(asked) or rasters_of(data, None, ())[0]


def _read(data: xr.Dataset, path: Path, *, lazy: bool) -> xr.Dataset:
    """Load a Dataset, or give it chunks if it is to be `lazy`.

    Only rasters of numbers get chunks: dask cannot size those of cftime's dates.
    """
    with opening(path):
        if not lazy:
            return data.load()
        large = {n: v for n, v in data.items() if v.ndim > 1 and v.dtype.kind in "biuf"}
        return data.assign({name: raster.variable.chunk("auto") for name, raster in large.items()})


def _masked(
    data: xr.Dataset, found: Mapping[Hashable, tuple[Hashable, Codes]], lattice: Sequence[Hashable]
) -> tuple[xr.Dataset, xr.DataArray | None, list[str]]:
    """Apply the mask that was `found` for each variable. Also return the ground, and notes."""
    covered, notes = xr.DataArray(False), []
    for mask, rule in dict(found.values()).items():
        codes = rule.restored(data[mask])
        rule.require_own(codes, mask)
        clear, own = rule.is_clear(codes), [name for name in found if found[name][0] == mask]
        if not (fitting := [name for name in own if set(clear.dims) <= set(data[name].dims)]):
            raise ValueError(
                f"The mask {mask} has the dims {clear.dims}, which no raster has all of."
            )
        data = data.assign({name: masks.masked(decoded(data[name]), clear) for name in fitting})
        seen = rule.is_covered(codes).reset_coords(drop=True)
        stack = [dim for dim in seen.dims if dim not in lattice]
        others = [dim for dim in seen.dims if dim not in stack[:1]]
        shares = 1 - clear.variable.sum(others) / seen.variable.sum(others).clip(1)
        totals = xr.Dataset({"ever": seen.any(stack), "shares": shares}).compute()
        labels = seen[stack[0]].values if stack else [""]
        notes.append(f"The mask is {mask}, in which {rule}.")
        notes.append(masks.masked_shares(labels, np.atleast_1d(totals.shares).tolist()))
        covered = covered | totals.ever
    ground, about = masks.ground_to_fill(covered.values, striped="qa_pixel" in str(mask).lower())
    return data, None if ground is None else covered.copy(data=ground), notes + about


def _left_alone(classes: Sequence[Hashable], in_groups: Sequence[str]) -> list[str]:
    reasons = {
        "Left as they are, as masks or classes": classes,
        "Left out, as they are in groups": in_groups,
    }
    return [
        f"{reason}: {', '.join(map(str, names))}. --variable fills one."
        for reason, names in reasons.items()
        if names
    ]


def open_stores(paths: Sequence[Path], kinds: Sequence[str], reading: Reading) -> Source:
    if reading.physical or list(reading.bands) not in ([], ["none"]):
        raise ValueError(
            "--bands and --physical are for images. For NetCDF and Zarr, choose with --variable."
        )
    split = [name.strip("/").rpartition("/") for name in reading.variable]
    if len(groups := {group for group, _, _ in split} or {""}) > 1:
        raise ValueError(f"--variable names the groups {sorted(groups)}. Fill one at a time.")
    files = [opened(path, kind, *groups) for path, kind in zip(paths, kinds, strict=True)]
    (first, others), asked = files[0], [name for _, _, name in split]
    lazy = is_large(len(paths) * max((variable.size for variable in first.values()), default=0))
    datasets = [
        _read(dataset, path, lazy=lazy) for path, (dataset, _) in zip(paths, files, strict=True)
    ]
    data, parts, notes = datasets[0], [Part(paths[0], {})], []
    if len(paths) > 1:
        data, parts, dated_by = _joined(paths, datasets, reading.dates)
        notes.append(f"The {data.sizes['time']} dates are from {dated_by}.")

    candidates = [name for name in data.variables if name not in asked]
    wanted = _chosen(data, paths[0], asked, others)
    found = {n: mask for n in wanted if (mask := masks.mask_among(candidates, reading, n))}
    of_masks = {mask for mask, _ in found.values()}
    of_masks |= {name for name in candidates if of_masks and masks.kind_of_mask(name)}
    names, covered = [name for name in wanted if name not in of_masks], None
    if not names:
        raise ValueError(f"{paths[0]} holds only its mask. Pass a file with a variable to fill.")
    lattice = lattice_dims(data[names[0]], None)
    if reading.nodata is not None:
        data = data.assign({name: _without(data[name], reading.nodata) for name in names})
    if found := {name: mask for name, mask in found.items() if name in names}:
        data, covered, about = _masked(data, found, lattice)
        notes += about

    rest = [name for name in data.data_vars if name not in names]
    if asked:
        data = data.drop_vars(rest)
    else:
        classes = [n for n in rest if n not in of_masks and set(lattice) <= set(data[n].dims)]
        notes += _left_alone(classes, others)
    for name in data.data_vars:
        data.variables[name].encoding[TO_FILL] = name in names
    return Source(data, parts, lazy, len(paths) > 1, covered, notes, paths, names)
