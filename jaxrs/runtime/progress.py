"""The fit's progress line, and the draws' progress bar."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

_SLOW_SECONDS = 2.0


def _meter(show: bool | None, **options: Any) -> Any:
    """A context that gives a tqdm, or None if there is to be nothing on the screen."""
    in_notebook = "ipykernel" in sys.modules
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (in_notebook or on_terminal if show is None else show):
        return nullcontext()
    if in_notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(delay=_SLOW_SECONDS if show is None else 0, miniters=0, **options)


@contextmanager
def progress_bar(
    total: int, show: bool | None, unit: str = " draws", doing: str | None = None
) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number so far, which may also fall."""
    with _meter(show, total=total, desc=doing, unit=unit, unit_scale=total >= 1e5) as bar:
        yield lambda count: None if bar is None else bar.update(min(count, total) - bar.n)


@contextmanager
def progress_line(show: bool | None) -> Iterator[Callable[[str], None]]:
    """Yields a function to call with what is being done."""
    with _meter(show, bar_format="jaxrs [{elapsed}] {desc}", desc="fitting", mininterval=0) as line:

        def say(doing: str) -> None:
            if line is not None:
                line.set_description_str(doing, refresh=False)
                line.update(0)

        yield say
