"""``xrlattice validate``."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import pandas as pd

from xrlattice.api.validate import validate as validate_raster
from xrlattice.cli import options as flags
from xrlattice.cli.wording import say


def _for_json(table: Any) -> Any:
    if table.index.nlevels > 1:
        return {name: _for_json(table.xs(name)) for name in table.index.unique(0)}
    return {
        fill: {key: None if math.isnan(value) else value for key, value in row.items()}
        for fill, row in table.to_dict("index").items()
    }


@click.command()
@click.option("--hide", default=0.1, show_default=True, help="The share of the cells to hide.")
@click.option("--seed", default=0, show_default=True, help="For where the hidden cells fall.")
@click.option("--json", "as_json", is_flag=True, help="Print the table as JSON.")
@flags.denoise
@flags.shared
@flags.max_gap
@flags.max_distance
def validate(inputs: Sequence[Path], as_json: bool, **options: Any) -> None:
    """Hide some cells, fill them, and print the scores beside GDAL's."""
    source = flags.opened(inputs, options)
    for note in source.notes:
        say(note)
    data = source.rasters[0] if len(source.rasters) == 1 else source.data
    result = validate_raster(data, **options)
    dates = result.whole_dates.rename(lambda name: f"{name}_whole_dates", level=-1)
    table = pd.concat([result.table, dates])
    click.echo(json.dumps(_for_json(table), indent=2) if as_json else repr(result))
