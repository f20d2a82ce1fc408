"""The policy file: arrays in safetensors format, and one JSON document in its metadata.

The document gives the format's version, the kind of policy, labels for its columns, that kind's own settings,
and a SHA-256 checksum of itself and the arrays.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from jaxenc import __version__
from jaxenc.errors import DataError
from jaxenc.files import limits
from jaxenc.policies.migrations import FORMAT, migrate

SKETCH = "training_sketch"


def pack(
    kind: str,
    trained_on: str | None,
    meta: dict[str, Any],
    arrays: dict[str, np.ndarray],
    sketch: np.ndarray | None = None,
    labels: dict[str, Any] | None = None,
) -> bytes:
    """The bytes of a policy file. The same policy always gives the same bytes."""
    arrays = arrays if sketch is None else arrays | {SKETCH: sketch}
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    header = {"format": FORMAT, "written_by": __version__, "kind": kind, "trained_on": trained_on}
    document = json.loads(json.dumps(header | {"labels": labels or {}, "policy": meta}, allow_nan=False))
    document["checksum"] = _checksum(document, arrays)
    return safetensors.numpy.save(arrays, metadata={"jaxenc": json.dumps(document)})


def unpack(content: bytes, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The document and the arrays of a policy file of any format, checked and brought up to date."""
    length = int.from_bytes(content[:8], "little")
    if content[8:9] != b"{":
        raise DataError(
            f"{name} is not a jaxenc policy file, or is truncated. Give the policy.jaxenc that a fit wrote."
        )
    if length > len(content) - 8:
        raise damaged(name, "it is truncated")
    try:
        document = json.loads(json.loads(content[8 : 8 + length])["__metadata__"]["jaxenc"])
        version = document["format"]
    except (LookupError, RecursionError, TypeError, ValueError) as error:
        raise damaged(name, "it has no readable jaxenc header") from error
    if isinstance(version, int) and version > FORMAT:
        raise DataError(
            f"{name} is in policy format {version}, which is newer than the format {FORMAT} that jaxenc "
            f"{__version__} reads. Upgrade jaxenc."
        )
    try:
        arrays = safetensors.numpy.load(content)
    except (safetensors.SafetensorError, LookupError, TypeError, ValueError) as error:
        raise damaged(name, "it is truncated or has been altered") from error
    if version not in range(1, FORMAT + 1) or document.pop("checksum", None) != _checksum(document, arrays):
        raise damaged(name, "it has been altered since it was saved, as its checksum does not match")
    return migrate(document, arrays)


def read(path: Path) -> bytes:
    """The bytes of a policy file that is within the limit on size."""
    try:
        if path.stat().st_size <= limits.POLICY_BYTES:
            with path.open("rb") as file:
                return file.read(path.stat().st_size)
    except OSError as error:
        hint = f" Did you mean {path / 'policy.jaxenc'}?" if path.is_dir() else " Check the path."
        raise DataError(f"Cannot read the policy file {path}: {error.strerror}.{hint}") from error
    raise DataError(
        f"{path} is over the limit of {limits.POLICY_BYTES:,} bytes for a policy file. Check the path."
    )


def _checksum(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    layout = [(name, arrays[name].dtype.name, arrays[name].shape) for name in sorted(arrays)]
    digest = hashlib.sha256(json.dumps([document, layout]).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def damaged(name: str, how: str) -> DataError:
    return DataError(
        f"The policy file {name} is damaged: {how}. Copy it again from its source, or fit again."
    )
