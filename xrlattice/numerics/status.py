"""Why a slice or a tile has no fit."""

from __future__ import annotations

import enum
from typing import Any


class Status(enum.IntEnum):
    ok = 0
    not_converged = 1
    too_few_cells = 2
    constant = 3
    failed = 4


def has_model(status: Any) -> Any:
    """Whether a status, or each of an array of them, comes with parameters."""
    return status <= Status.not_converged


class DataError(ValueError):
    """Data that cannot be modelled. Alone it is an error; in a collection it becomes a status."""

    def __init__(self, message: str, status: Status = Status.failed) -> None:
        super().__init__(message)
        self.status = status
        self.n_obs = 0

    @property
    def is_local(self) -> bool:
        """Whether one slice or window is at fault, and not the values or covariates as a whole."""
        return self.status != Status.failed
