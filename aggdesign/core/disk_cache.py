"""Compiled code on disk. Whatever happens to it, the only cost is compiling again.

An entry is one file that needs no other. It is put in place in one step, so processes that share the cache
need no lock. It starts with a checksum of its name and content, because damaged machine code would crash
the process or give wrong numbers.
"""

import hashlib
import os
import shutil
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from aggdesign.core.progress import notice

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Where compiled code is kept: AGGDESIGN_CACHE, or else the user's cache folder. It need not exist."""
    return Path(os.environ.get("AGGDESIGN_CACHE") or platformdirs.user_cache_dir("aggdesign"))


def read_entry(path: Path) -> bytes | None:
    """The content that was stored there, or None if it is absent, unreadable or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    return content if stored[:_CHECKSUM_BYTES] == _checksum(path, content) else None


def write_entry(path: Path, content: bytes) -> None:
    """Store the content if that is possible, and otherwise say once why the next command will be slow too."""
    draft = path.with_name(f"{uuid.uuid4().hex[:16]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(path, content) + content)
        if path.is_dir():
            shutil.rmtree(path)
        draft.replace(path)
    except OSError as error:
        # Windows refuses to replace a file while another process reads it. That file is as good as ours.
        if read_entry(path) is None:
            _explain_failure(cache_folder(), error.strerror or str(error))
    finally:
        with suppress(OSError):
            draft.unlink()


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@cache
def _explain_failure(folder: Path, reason: str) -> None:
    notice(
        f"Compiled code cannot be kept in {folder} ({reason}), so the next command will compile it again. "
        "Delete that folder, or set AGGDESIGN_CACHE to one that can be written to."
    )
