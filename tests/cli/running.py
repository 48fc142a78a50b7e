"""Run the command in this process, which saves seconds of imports each time."""

import contextlib
import io
import types
import warnings
from unittest import mock

from xrlattice.cli import main, source


def run(*arguments, code=0, lazy=False):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(source, "LAZY_CELLS", 0 if lazy else source.LAZY_CELLS),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("default", UserWarning)  # as in a process of its own
        assert main.run(list(map(str, arguments))) == code, err.getvalue()
    return types.SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
