"""The library's messages, with their remedies in the terms of the shell."""

from __future__ import annotations

import re

_FLAGS = "joint|screen|where|bounds|transform|tolerance|level|hide|max_gap|max_distance"
_REWORDINGS = [
    (r"declare it with da\.rio\.write_nodata\((.*?)\) or .*", r"pass --nodata \1."),
    (r"\brepair=True", "--repair"),
    (r"\bscreen=None", "--screen auto"),
    (r"\bscreen=False", "--screen none"),
    (r"\bjoint=True", "--joint"),
    (rf"\b({_FLAGS})=(?=[^\s.,:;])", r"--\1 "),
    (rf"\b({_FLAGS})=", r"--\1"),
    (r"--max_", "--max-"),
]


def in_shell_terms(message: str) -> str:
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    return message
