"""Where compiled kernels are kept between runs.

An entry is one checksummed file that appears by renaming. With no index to share, any number of
processes may fill the store at once, and a damaged entry is simply a missing one.
"""

import hashlib
import os
import secrets
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = 32


def load(name: str) -> bytes | None:
    """The entry from the first folder that has it whole."""
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if _checksum(name, stored[_CHECKSUM_BYTES:]) == stored[:_CHECKSUM_BYTES]:
                return stored[_CHECKSUM_BYTES:]
    return None


def save(name: str, data: bytes) -> bool:
    """Keep the entry in the first folder that takes it, and say whether any did."""
    for folder in _folders(for_writing=True):
        partial = folder / f".{secrets.token_hex(8)}.part"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(_checksum(name, data) + data)
            partial.replace(folder / name)
        except OSError:
            with suppress(OSError):
                partial.unlink()
        else:
            return True
    return False


def _folders(*, for_writing: bool = False) -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "narm"
    else:
        yield Path(__file__).parent.parent / "__pycache__" / "kernels"
        with suppress(RuntimeError):  # A container's user may have no home at all.
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "narm"
    # Entries are code, so a folder in a shared place counts only if nobody else can write to it.
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir()) / f"narm-kernels-{os.getuid()}"
        if for_writing:
            private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        is_ours = status.st_uid == os.getuid() and not status.st_mode & 0o022
        if is_ours and stat.S_ISDIR(status.st_mode):
            yield private


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()
