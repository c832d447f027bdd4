"""The mark that keeps a pickle to the version of jaxrs that made it."""

import functools
import sys
import zlib
from pathlib import Path
from typing import Any

from jaxrs.errors import ModelError


@functools.cache
def _digest() -> int:
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes() for path in paths))


def _version() -> str:
    return f"{sys.modules['jaxrs'].__version__} ({_digest():08x})"


def require_version(version: str) -> None:
    """Pickles name this function, so it must keep its name and its place."""
    if version != _version():
        raise ModelError(
            f"This pickle is from jaxrs {version}, and this is {_version()}. A pickle is for one "
            "version only: build the model and fit it again. To keep draws, save them with ArviZ."
        )


class Stamp:
    """Placed before all that is internal in a pickle, it is checked before any of that is read."""

    def __reduce__(self) -> tuple[Any, ...]:
        return require_version, (_version(),)


def stamp(make: Any, *arguments: Any) -> tuple[Any, ...]:
    """What `__reduce__` returns for `make(*arguments)`."""
    return remake, (Stamp(), make, arguments)


def remake(_: None, make: Any, arguments: tuple[Any, ...]) -> Any:
    """Pickles name this function too."""
    return make(*arguments)
