"""The errors and statuses of a slice or tile, and warnings that reach the user."""

from __future__ import annotations

import contextlib
import enum
import functools
import os
import sys
import warnings
from pathlib import Path
from typing import Any


class Status(enum.IntEnum):
    ok = 0
    not_converged = 1
    too_few_cells = 2
    constant = 3
    failed = 4


def has_model(status: Any) -> Any:
    """Return whether a status, or each of an array of them, comes with parameters."""
    return status <= Status.not_converged


class DataError(ValueError):
    """The fault of one slice or tile, which `failures.Failures` turns into a status.

    Any other exception is a mistake in the call, and ends it.
    """

    def __init__(self, message: str, status: Status = Status.failed) -> None:
        super().__init__(message)
        self.status = status
        self.n_obs = 0


class ConstantError(DataError):
    """Every observed cell has the same value. There is no model, but the fill is plain."""


class NoModelError(DataError):
    """The `Fit` has a status instead of a model for this slice."""


class SingularModelError(DataError):
    """A covariance matrix was not positive definite in float64."""

    def __init__(
        self,
        message: str = "The model's covariance matrix is singular in float64: its spectrum spans "
        "too many decades. Add a small Noise() term, or lower the power.",
    ) -> None:
        super().__init__(message)


class UnresolvedSpectrumError(DataError):
    """The spectrum has detail too fine to integrate within the cap on nodes."""


_OWN_FRAMES = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__, functools.__file__)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OWN_FRAMES):
        frame, depth = frame.f_back, depth + 1
    # On a worker of a cluster, a plain warning would only reach that worker's log.
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(message, category, depth)
