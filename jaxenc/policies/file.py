"""The policy file: arrays in safetensors format, and one JSON document in its metadata.

The document gives the format's version, the kind of policy, that kind's own settings, and a SHA-256 checksum
of itself and the arrays. The kind is looked up in a fixed table; nothing in a file is imported or run.
"""

import hashlib
import json
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors
import safetensors.numpy

from jaxenc import __version__
from jaxenc.data import limits
from jaxenc.data.options import shown
from jaxenc.data.output import PathLike
from jaxenc.errors import DataError, JaxencError

if TYPE_CHECKING:
    from jaxenc.policies.policy import Policy

FORMAT = 1

# Imported on demand, because these modules build on Policy, which saves through this one.
_KINDS = {
    "mixture": ("jaxenc.policies.mixture", "MixturePolicy"),
    "scorecard": ("jaxenc.policies.scorecard", "ScorecardPolicy"),
    "tree": ("jaxenc.policies.tree", "TreePolicy"),
}


def pack(kind: str, trained_on: str | None, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    """The bytes of a policy file. The same policy always gives the same bytes."""
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    document = {
        "format": FORMAT,
        "written_by": __version__,
        "kind": kind,
        "trained_on": trained_on,
        "policy": meta,
    }
    document = json.loads(json.dumps(document, allow_nan=False))
    document["checksum"] = _checksum(document, arrays)
    return safetensors.numpy.save(arrays, metadata={"jaxenc": json.dumps(document)})


def load(path: PathLike, *, model: Any = None) -> "Policy":
    """Open a saved policy.

    A file holds weights and no code, so a policy built on your own Flax model needs that ``model`` again.
    """
    document, arrays = unpack(_read(Path(path)), str(path))
    kind = document.get("kind")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise DataError(f"{path} holds a kind of policy that is unknown here, {shown(kind)}. Upgrade jaxenc.")
    module, name = _KINDS[kind]
    restore = getattr(import_module(module), name)._restore
    try:
        policy = restore(document["policy"], arrays, model)
        trained_on = document["trained_on"]
    except JaxencError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise _damaged(str(path), f"its contents do not describe a policy ({shown(error)})") from error
    object.__setattr__(policy, "trained_on", trained_on if isinstance(trained_on, str) else None)
    return policy


def unpack(content: bytes, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The checked document and arrays of a policy file."""
    length = int.from_bytes(content[:8], "little")
    if content[8:9] != b"{":
        raise DataError(
            f"{name} is not a jaxenc policy file, or is truncated. Give the policy.jaxenc that a fit wrote."
        )
    if length > len(content) - 8:
        raise _damaged(name, "it is truncated")
    try:
        document = json.loads(json.loads(content[8 : 8 + length])["__metadata__"]["jaxenc"])
        version = document["format"]
    except (LookupError, RecursionError, TypeError, ValueError) as error:
        raise _damaged(name, "it has no readable jaxenc header") from error
    if isinstance(version, int) and version > FORMAT:
        raise DataError(
            f"{name} is in policy format {version}, which is newer than the format {FORMAT} that jaxenc "
            f"{__version__} reads. Upgrade jaxenc."
        )
    try:
        arrays = safetensors.numpy.load(content)
    except (safetensors.SafetensorError, LookupError, TypeError, ValueError) as error:
        raise _damaged(name, "it is truncated or has been altered") from error
    if version != FORMAT or document.pop("checksum", None) != _checksum(document, arrays):
        raise _damaged(name, "it has been altered since it was saved, as its checksum does not match")
    return document, arrays


def _read(path: Path) -> bytes:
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


def _damaged(name: str, how: str) -> DataError:
    return DataError(
        f"The policy file {name} is damaged: {how}. Copy it again from its source, or fit again."
    )
