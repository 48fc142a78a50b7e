"""Families as JSON trees. Reading one only ever builds the classes listed here."""

from __future__ import annotations

import dataclasses
from typing import Any

from xrlattice.models.families.arma import ARMA
from xrlattice.models.families.derived import Aggregated, Sampled, Smoothed
from xrlattice.models.families.family import Family, Sum
from xrlattice.models.families.genssar import GENSSAR
from xrlattice.models.families.intrinsic import Intrinsic
from xrlattice.models.families.rational import CAR, DC, RSD, SAR, Noise, PowerRSD
from xrlattice.models.families.separable import Separable

_CLASSES: list[type[Family]] = [
    CAR,
    DC,
    RSD,
    PowerRSD,
    Noise,
    SAR,
    Intrinsic,
    ARMA,
    Separable,
    GENSSAR,
    Sum,
    Smoothed,
    Sampled,
    Aggregated,
]
_FAMILIES = {family.__name__: family for family in _CLASSES}


def to_tree(value: Any) -> Any:
    if isinstance(value, Family):
        fields = {f.name: to_tree(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"family": type(value).__name__, **fields}
    return [to_tree(item) for item in value] if isinstance(value, tuple) else value


def from_tree(tree: Any) -> Any:
    if isinstance(tree, dict):
        fields = {name: from_tree(value) for name, value in tree.items()}
        name = fields.pop("family", None)
        if name not in _FAMILIES:
            raise ValueError(f"{name!r} is not a known family")
        return _FAMILIES[name]._from_fields(fields)
    return tuple(from_tree(item) for item in tree) if isinstance(tree, list) else tree
