"""The saved form that fits and models share."""

from __future__ import annotations

import contextlib
import json
import pkgutil
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.models.families.family import Family
from xrlattice.models.families.serialise import from_tree, to_tree
from xrlattice.models.observations.transform import IDENTITY

# See "Changing the saved form" in docs/architecture.md.
FORMAT_VERSION = 4
_VERSION_ATTR = "xrlattice_format"


class DamagedError(ValueError):
    """This error says that a saved form is not whole."""


class _ByName:
    """This object pickles as the public one of this name, wherever its module lies by then."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self._name,)

    def __call__(self, *arguments: Any) -> Any:  # `copy.copy` calls without unpickling
        return pkgutil.resolve_name(self._name)(*arguments)


def pickled(kind: str, dataset: xr.Dataset) -> tuple[Any, ...]:
    """Return the value of `__reduce__` that pickles the saved form and names nothing private."""
    return _ByName(f"xrlattice:{kind}.from_dataset"), (dataset,)


def version() -> dict[str, Any]:
    return {_VERSION_ATTR: FORMAT_VERSION}


def version_of(dataset: xr.Dataset) -> int:
    return int(dataset.attrs[_VERSION_ATTR])


def header(family: Family, dims: Sequence[str]) -> dict[str, Any]:
    return {
        **version(),
        "family": json.dumps(to_tree(family)),
        "lattice_dims": json.dumps(list(dims)),
    }


def name_coord(names: Sequence[str]) -> Any:
    # Zarr has a stable type for variable-length strings, and none for numpy's fixed-width ones.
    return np.array(names, dtype=object)


def require_version(dataset: Any, what: str) -> None:
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(
            f"A {type(dataset).__name__} is not a saved {what}. Pass a Dataset: open the file with "
            "xarray.open_dataset or xarray.open_zarr."
        )
    if _VERSION_ATTR not in dataset.attrs:
        raise ValueError(
            f"This Dataset is not a saved {what}: it lacks the attribute {_VERSION_ATTR!r}. "
            "Pass what to_dataset() returned, with its attributes."
        )
    if ("joint_dims" in dataset.attrs) != (what == "JointFit"):
        kind = "Fit or Model" if what == "JointFit" else "JointFit"
        raise ValueError(f"This Dataset is a saved {kind}. Read it with that class's from_dataset.")
    version = dataset.attrs[_VERSION_ATTR]
    with reading(what):
        if not isinstance(version, Integral) or int(version) < 1:
            raise ValueError(f"its format version is {version!r}")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"This {what} was saved in the newer format version {version}, and this release reads "
            f"up to version {FORMAT_VERSION}. Upgrade xrlattice."
        )


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Report any fault met while reading a saved form as damage."""
    try:
        yield
    except DamagedError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DamagedError(f"The saved {what} is damaged: {reason}. Save it again.") from error


def migrated(dataset: xr.Dataset) -> xr.Dataset:
    """Bring a saved fit to the current format. Version 1 had no transform."""
    if version_of(dataset) == 1:
        dataset = dataset.assign_attrs(transform=IDENTITY.to_json())
    return dataset.assign_attrs(version())


def read_header(dataset: xr.Dataset) -> tuple[Family, tuple[str, ...]]:
    family = from_tree(json.loads(dataset.attrs["family"]))
    dims = json.loads(dataset.attrs["lattice_dims"])
    if not isinstance(family, Family):
        raise ValueError("its family is not a family")
    if (
        not isinstance(dims, list)
        or not 1 <= len(dims) <= 3
        or not all(isinstance(d, str) for d in dims)
    ):
        raise ValueError(f"its lattice dims are {dims!r}")
    names, saved_names = family._names(dims), dataset.variables["parameter"].values.tolist()
    if saved_names[: len(names)] != names:
        raise ValueError(f"{family!r} has the parameters {names}, but it holds {saved_names}")
    return family, tuple(dims)
