"""The decorator for compiled simulator code."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from numba import njit

Record: TypeAlias = Any  # one element of a structured array; its fields are attributes in compiled code
Records: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])

# numba keys its cache on the caller's file alone, and would keep a stale copy of a callee edited in another file.
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Function) -> Function:
    """Compile serially (threads would kill forked loader workers), and cache on disk.

    Kernels allocate nothing, so they run without reference counting, which would otherwise dominate the small ones.
    """
    function.__qualname__ += f"_{_SOURCES:08x}"
    return njit(cache=True, error_model="numpy", _nrt=False)(function)
