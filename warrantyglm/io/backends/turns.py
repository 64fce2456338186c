"""Frames that several threads can share, on a connection that serves one thread at a time.

DuckDB uses its connection to build a query, and not only to run one, so a lock round the running
is not enough. Each frame takes the lock for every operation, and its results are frames that do.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any

import narwhals.stable.v2 as nw

from warrantyglm.io.backends.base import Frame


def taking_turns(lock: AbstractContextManager[Any]) -> Callable[[Any], Frame]:
    """`nw.from_native` for the relations of the connection that `lock` guards."""

    def locked(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(*arguments: Any, **options: Any) -> Any:
            with lock:
                return method(*arguments, **options)

        return call

    class SharedFrame(nw.LazyFrame):
        def __getattribute__(self, name: str) -> Any:
            if name.startswith("_"):
                return super().__getattribute__(name)
            with lock:
                found = super().__getattribute__(name)
            return locked(found) if callable(found) else found

        def group_by(self, *keys: Any, **options: Any) -> Any:
            groups: Any = super().group_by(*keys, **options)
            groups.agg = locked(groups.agg)
            return groups

    def from_native(relation: Any) -> Frame:
        with lock:
            frame = nw.from_native(relation)
        frame.__class__ = SharedFrame  # narwhals gives each result the class of its frame
        return frame

    return from_native
