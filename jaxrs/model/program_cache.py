"""What has been compiled, kept so that equal models compile nothing."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Item = TypeVar("Item")
_MOST_CACHED = 64  # a model has about four entries


class _Latest:
    def __init__(self) -> None:
        self._items: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Item]) -> Item:
        with self._lock:
            item = self._items[key] = self._items.pop(key, None) or make()
            if len(self._items) > _MOST_CACHED:
                self._items.popitem(last=False)
            return item


_OF_THE_PROCESS = _Latest()


class ProgramCache(_Latest):
    """That of a model and its `with_data` relatives. It draws on the process's own."""

    def get(self, key: Hashable, make: Callable[[], Item]) -> Item:
        def fetch() -> Item:
            return make() if _calls_back(key) else _OF_THE_PROCESS.get(key, make)

        return super().get(key, fetch)


def _calls_back(key: Any) -> bool:
    """Such a program holds one model's Python objects, which may change under another."""
    if isinstance(key, tuple):
        return any(map(_calls_back, key))
    return getattr(key, "calls_back", False) is True
