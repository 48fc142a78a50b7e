"""Warnings that reach the user, and point at their line."""

from __future__ import annotations

import contextlib
import functools
import sys
import warnings
from pathlib import Path

_OWN_FRAMES = (str(Path(__file__).parents[1]), contextlib.__file__, functools.__file__)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OWN_FRAMES):
        frame, level = frame.f_back, level + 1
    # On a worker of a cluster, a plain warning would only reach that worker's log.
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(message, category, level)
