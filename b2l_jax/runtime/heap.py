"""Handing freed memory back to the system."""

import ctypes
import platform


def give_back() -> None:
    """On Linux, what a thread has freed is kept for that thread. After compiling, that can be a gigabyte."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
