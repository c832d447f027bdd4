"""The progress bar."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SLOW_SECONDS = 2.0


@contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number of draws so far, which may also fall."""
    in_notebook = "ipykernel" in sys.modules
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (in_notebook or on_terminal if show is None else show):
        yield lambda count: None
        return
    if in_notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    delay = _SLOW_SECONDS if show is None else 0
    with tqdm(total=total, unit=" draws", unit_scale=total >= 1e5, delay=delay, miniters=0) as bar:
        yield lambda count: bar.update(min(count, total) - bar.n)
