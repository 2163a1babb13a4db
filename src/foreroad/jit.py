"""The decorator for compiled code."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from numba import njit
from numba.core import event

from foreroad.console import say

Record: TypeAlias = Any  # one element of a structured array; its fields are attributes in compiled code
Records: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])


class _Notice(event.Listener):  # type: ignore[misc]
    """Explains the silence while kernels that are not yet in the cache compile."""

    given = False

    def on_start(self, compiling: Any) -> None:
        if not self.given and compiling.data["dispatcher"].py_func.__module__.startswith("foreroad."):
            self.given = True
            say("compiling for this machine, which later commands reuse")

    def on_end(self, compiling: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Notice())


@cache
def _checksum(folder: Path) -> int:
    """Of a folder and those above it within its layer, whose kernels and constants its own kernels hold copies of."""
    above = _checksum(folder.parent) if Path(__file__).parent in folder.parent.parents else 0
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))), above)


def kernel(function: Function) -> Function:
    """Compile serially (threads would kill forked loader workers), and cache on disk.

    Kernels allocate nothing, so they run without reference counting, which would otherwise dominate the small ones.
    """
    # numba keys its cache on the caller's file alone, and would keep a stale copy of a callee edited in another file.
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    return njit(cache=True, error_model="numpy", _nrt=False)(function)
