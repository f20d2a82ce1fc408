"""Writing results so that a reader finds either the old file or the new one, never a part of either."""

import json
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from jaxenc.errors import DataError

PathLike = str | os.PathLike[str]
Content = bytes | str | Iterable[bytes]


def json_text(value: Any) -> str:
    """Strict JSON: a NaN is an error here rather than in whoever reads it."""
    return json.dumps(value, indent=2, allow_nan=False) + "\n"


def write_file(path: PathLike, content: Content) -> None:
    """Replace ``path`` with ``content`` in one step, making its folder if need be."""
    path = Path(path)
    write_files(path.parent, {path.name: content})


def write_files(folder: PathLike, contents: Mapping[str, Content]) -> None:
    """Write a set of files, none of which replaces an earlier one until all are safely on disk."""
    folder = Path(folder)
    new_folders = [parent for parent in (folder, *folder.parents) if not os.path.exists(parent)]
    staged: dict[Path, Path] = {}
    try:
        with _explaining(folder):
            folder.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            with _explaining(folder / name):
                _require_replaceable(folder / name)
                temporary = folder / f".{secrets.token_hex(8)}.part"
                staged[temporary] = folder / name
                _write_durably(temporary, content.encode() if isinstance(content, str) else content)
        with _explaining(folder):
            _publish(staged)
    except BaseException:
        for temporary in staged:
            temporary.unlink(missing_ok=True)
        for made in new_folders:
            with suppress(OSError):
                made.rmdir()
        raise


@contextmanager
def spool(path: Path) -> Iterator[IO[bytes]]:
    """A nameless file on the disk that ``path`` will be on, for content that is made a piece at a time."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    with _explaining(path), tempfile.TemporaryFile(dir=folder) as file:
        yield file


def check_output(paths: Iterable[PathLike], *, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before any long work, outputs that cannot be written or that would replace an input."""
    named = ("/dev/stdin" if source == "-" else os.path.expanduser(source) for source in inputs if source)
    sources = [source for source in named if os.path.exists(source)]
    for path in map(Path, paths):
        with _explaining(path):
            _require_replaceable(path)
            for source in sources:
                # Resolved, since "new/../data.csv" does not exist until the folder "new" is made.
                if path.resolve().exists() and path.resolve().samefile(source):
                    raise DataError(
                        f"Writing {path} would overwrite the input {source}. Choose another --out."
                    )
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            if not folder.is_dir():
                raise DataError(
                    f"Cannot write {path}: {folder} is a file, not a folder. Choose another --out."
                )
            tempfile.TemporaryFile(dir=folder).close()


def _require_replaceable(path: Path) -> None:
    # Renaming over a device or a pipe would replace it instead of writing to it.
    if path.exists() and not path.is_file():
        what = "a folder" if path.is_dir() else "not a regular file"
        raise DataError(f"Cannot write {path}: it is {what}. Give the name of a file.")


def _write_durably(path: Path, content: Iterable[bytes] | bytes) -> None:
    with open(path, "xb") as file:
        file.writelines([content] if isinstance(content, bytes) else content)
        file.flush()
        os.fsync(file.fileno())


def _publish(staged: Mapping[Path, Path]) -> None:
    try:
        for temporary, target in staged.items():
            _replace(temporary, target)
    except KeyboardInterrupt:
        # Stopping between two renames would leave a new report beside an old policy.
        for temporary, target in staged.items():
            if temporary.exists():
                _replace(temporary, target)
        raise


def _replace(temporary: Path, target: Path) -> None:
    with suppress(OSError):
        # A list of people that its owner made private stays private when it is written again.
        temporary.chmod(target.stat().st_mode & 0o777)
    os.replace(temporary, target)


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    """Turn the system's error in writing ``path`` into a DataError with a remedy."""
    try:
        yield
    except OSError as error:
        # Windows does not replace a file that another program has open.
        held = os.name == "nt" and isinstance(error, PermissionError)
        remedy = "Close it in any other program," if held else "Free some space"
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. {remedy} or choose another place."
        ) from error
