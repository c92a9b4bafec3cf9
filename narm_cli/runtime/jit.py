"""The one decorator that compiles narm's kernels."""

from collections.abc import Callable
from typing import Any

import numba

# Enough freedom to vectorise sums, without assuming that NaN and infinity never occur.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, without the GIL, and keep the result on disk."""
    return numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
