"""The one decorator that compiles narm's kernels.

numba's own cache raises where no folder is writable and when its index is damaged, and misses
changes in the kernels that a kernel calls. So each kernel gets a cache of ours instead.
"""

import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize

from narm_cli.runtime import kernel_store
from narm_cli.runtime.fingerprints import fingerprint

log = logging.getLogger("narm")

# Enough freedom to vectorise sums, without assuming that NaN and infinity never occur.
_FAST_MATH = ("arcp", "contract", "nsz", "reassoc")
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, without the GIL, and keep the result on disk."""
    dispatcher: Any = numba.njit(fastmath=set(_FAST_MATH), **_OPTIONS)(function)
    dispatcher._cache = _KernelCache(function)
    return dispatcher


class _KernelCache(caching.NullCache):
    """A cache that can only save time: whatever goes wrong in it leads to compiling afresh."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            if data := kernel_store.load(self._entry(sig, target_context.codegen())):
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(data))
        except Exception:
            log.debug("cannot load %s", self._function.__name__, exc_info=True)
        _say_once("compiling for this processor; this is done once for each install")
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        try:
            # Such code holds addresses in this process.
            if cres.library.has_dynamic_globals:
                return
            if kernel_store.save(self._entry(sig, cres.codegen), serialize.dumps(cres._reduce())):
                return
        except Exception:
            log.debug("cannot save %s", self._function.__name__, exc_info=True)
        _say_once(
            "the compiled code cannot be saved, so every run will compile it. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
        )

    def _entry(self, signature: Any, codegen: Any) -> str:
        function = self._function
        toolchain = (sys.version_info, numba.__version__, np.__version__, codegen.magic_tuple())
        settings = (_FAST_MATH, _OPTIONS, os.environ.get("NUMBA_BOUNDSCHECK"))
        key = (function.__module__, fingerprint(function), signature, toolchain, settings)
        return f"{function.__name__}-{hashlib.sha256(str(key).encode()).hexdigest()[:32]}.nbc"


@cache
def _say_once(message: str) -> None:
    log.info(message)
