"""Progress bars for long eager work."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

# Shorter work is over before a bar could be read.
_DELAY_SECONDS = 2.0


@contextlib.contextmanager
def progress_bar(show: bool | None, total: int, title: str) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each step.

    With `show=None` the bar appears on a terminal or in a notebook, once the work has lasted.
    """
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if show is None else show):
        yield lambda: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets tqdm falls back to text, and says so
        from tqdm.auto import tqdm

    with tqdm(
        total=total, desc=title, delay=0 if show else _DELAY_SECONDS, leave=bool(show)
    ) as bar:
        yield bar.update
