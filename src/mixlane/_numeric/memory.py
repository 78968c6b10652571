"""Handing freed memory back to the system between the large stages of one command."""

import ctypes
import sys

import pyarrow as pa


def return_freed_memory() -> None:
    """Make Arrow and the C library give up freed memory. Each would keep it, so their peaks would add up."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
