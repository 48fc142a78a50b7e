"""The library's messages, with their remedies in the terms of the shell."""

from __future__ import annotations

import re

import click

_FLAGS = (
    "joint|screen|where|bounds|transform|tolerance|level|hide|max_gap|max_distance|times|zones"
    "|weights|noise|since|confirm"
)
_REWORDINGS = [
    (r"declare it with da\.rio\.write_nodata\((.*?)\) or .*", r"pass --nodata \1."),
    (r"\brepair=True", "--repair"),
    (r"\bdenoise=(True)?", "--denoise"),
    (r"where=data\.notnull\(\)\.any\(.*?\)", "--where or --max-gap"),
    (r"\bscreen=None", "--screen auto"),
    (r"\bscreen=False", "--screen none"),
    (r"\bjoint=True", "--joint"),
    (r", or a raster of ones to keep equal weights", ""),
    (r"\bblock=\{'\w+': '(\w+)'[^}]*\}", r"--period \1"),
    (rf"\b({_FLAGS})='(\w+)'", r"--\1 \2"),
    (rf"\b({_FLAGS})=(?=[^\s.,:;])", r"--\1 "),
    (rf"\b({_FLAGS})=", r"--\1"),
    (r"--max_", "--max-"),
]


def in_shell_terms(message: str) -> str:
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    return message


def say(text: object) -> None:
    click.echo(in_shell_terms(" ".join(str(text).split())), err=True)
