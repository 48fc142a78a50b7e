"""The information criteria."""

from __future__ import annotations

from typing import Any

import numpy as np

LONG_NAMES = {"aic": "Akaike information criterion", "bic": "Bayesian information criterion"}


def criteria(deviance: Any, n_params: Any, n_used: Any) -> dict[str, Any]:
    """Return the `aic` and the `bic`, of numbers or of arrays."""
    return {
        "aic": deviance + 2 * n_params,
        "bic": deviance + n_params * np.log(np.maximum(n_used, 1)),
    }
