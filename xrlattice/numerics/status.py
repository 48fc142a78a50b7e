"""Why a slice or a tile has no fit."""

from __future__ import annotations

import enum


class Status(enum.IntEnum):
    ok = 0
    not_converged = 1
    too_few_cells = 2
    constant = 3
    failed = 4


class DataError(ValueError):
    """Data that cannot be modelled. Alone it is an error; in a collection it becomes a status."""

    def __init__(self, message: str, status: Status = Status.failed) -> None:
        super().__init__(message)
        self.status = status
        self.n_obs = 0
