"""JAX's persistent cache of compiled programs, in a private folder that keeps itself small and sound."""

import importlib
import json
import os
import sys
import zlib
from contextlib import suppress
from pathlib import Path

_LARGEST_BYTES = 2**30
_CHECKED = "checked.json"


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs between runs, as the command line does, and return their folder.

    It is ``folder``, or else ``JAX_COMPILATION_CACHE_DIR``, or else ``jaxenc`` in your cache folder. The
    cache serves all of this process's JAX programs. It stays off, and the result is None, if ``JAXENC_CACHE``
    is "off", or if the default folder cannot be written or is open to other users.
    """
    if os.environ.get("JAXENC_CACHE", "").lower() in ("0", "off", "false", "no"):
        return None
    if (chosen := folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")) is None or chosen == "":
        if (chosen := _private_folder()) is None:
            return None
        _prune(chosen)
    _repair(Path(chosen))
    # JAX reads these when it is imported, and so do the workers of a sweep.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(chosen)
    least = float(os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0"))
    if "jax" in sys.modules:
        import jax
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(str(chosen))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)
    return Path(chosen)


def _private_folder() -> Path | None:
    """The cache holds machine code, so a folder that anyone else can write to is worse than none."""
    try:
        base = Path(
            os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        )
        folder = base / "jaxenc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _prune(folder: Path) -> None:
    """Every new shape of table adds entries, so drop the oldest once there are too many."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > _LARGEST_BYTES:
                path.unlink()


def _is_whole(content: bytes) -> bool:
    """Whether an entry decompresses. JAX uses Zstandard where it is installed, and otherwise zlib."""
    readers = [zlib.decompress]
    for name in ("compression.zstd", "zstandard"):
        with suppress(ImportError):
            readers.append(importlib.import_module(name).decompress)
    for read in readers:
        with suppress(Exception):  # Each library has an error of its own.
            return bool(read(content))
    return False


def _repair(folder: Path) -> None:
    """Remove entries that were cut short. JAX would warn of each on every run, and never write it again.

    An entry is read once, and again only if its size or time has changed.
    """
    checked, sound = {}, {}
    with suppress(OSError, ValueError, TypeError):
        checked = dict(json.loads((folder / _CHECKED).read_text()))
    for path in folder.glob("*-cache"):
        with suppress(OSError):
            mark = [path.stat().st_size, path.stat().st_mtime_ns]
            if checked.get(path.name) == mark or _is_whole(path.read_bytes()):
                sound[path.name] = mark
            else:
                path.unlink()
    if sound != checked:
        with suppress(OSError):
            (folder / _CHECKED).write_text(json.dumps(sound))
