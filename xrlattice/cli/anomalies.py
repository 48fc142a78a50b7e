"""``xrlattice anomalies``."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from xrlattice.api.anomalies import anomalies as anomalies_of
from xrlattice.cli import options as flags
from xrlattice.cli.source import Part
from xrlattice.cli.targets import Outputs
from xrlattice.cli.wording import say


@click.command()
@click.option("-o", "--output", required=True, type=flags.PATH, help="A .nc or .zarr.")
@click.option("--since", required=True, metavar="DATE", help="The first date to watch.")
@click.option("--joint", default="all", metavar="DIMS", show_default=True,
              help="Pool the evidence of these dims, such as band; or all, or none.")  # fmt: skip
@click.option("--local/--no-local", default=True,
              help="Expect what the whole scene does. If not, a drought counts.")  # fmt: skip
@click.option("--level", default=0.01, show_default=True,
              help="The share of unchanged cells that may be off on one date.")  # fmt: skip
@click.option("--confirm", default=2, show_default=True,
              help="So many clear dates in a row make a change.")  # fmt: skip
@flags.overwrite
@flags.reading
def anomalies(
    inputs: Sequence[Path], output: Path, joint: str, overwrite: bool, **options: Any
) -> None:
    """Score the new dates, and map the changes that last."""
    if output.suffix.lower() not in (".nc", ".zarr"):
        raise ValueError(
            f"{output} cannot hold both series and maps. End its name in .nc or .zarr."
        )
    outputs = Outputs(inputs, [], overwrite=overwrite)
    outputs.add("alerts", output)
    source = flags.opened(inputs, options)
    dims = joint == "all" if joint in ("all", "none") else joint.replace(" ", "").split(",")
    with outputs.writing(dataclasses.replace(source, parts=[Part(output, {})])) as write:
        data = source.only_raster("anomalies")
        for note in source.notes:
            say(note)
        write({"alerts": anomalies_of(data, joint=dims, **options)})
