"""JAX's persistent compile cache, which only the command line turns on."""

import os
from contextlib import suppress
from pathlib import Path

_LARGEST_BYTES = 2**30


def enable_compile_cache() -> None:
    """Set JAX's environment variables, which it reads when it is imported. The user's own settings stand."""
    if os.environ.get("JAXENC_CACHE", "").lower() in ("0", "off", "false", "no"):
        return
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        folder = _private_folder()
        if folder is None:
            return
        _prune(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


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
