"""Opening a saved policy. Its kind is looked up in a fixed table: nothing in a file is imported or run."""

from pathlib import Path
from typing import Any

from jaxenc.errors import DataError, JaxencError
from jaxenc.files.output import PathLike
from jaxenc.policies.file import SKETCH, damaged, read, unpack
from jaxenc.policies.mixture import MixturePolicy
from jaxenc.policies.partition import PartitionPolicy
from jaxenc.policies.policy import Policy
from jaxenc.policies.scorecard import ScorecardPolicy
from jaxenc.policies.tree import TreePolicy
from jaxenc.study.labels import DisplayLabels
from jaxenc.wording.phrases import shown

KINDS: dict[str, type[Policy]] = {
    one.kind: one for one in (MixturePolicy, ScorecardPolicy, PartitionPolicy, TreePolicy)
}


def load(path: PathLike, *, model: Any = None) -> Policy:
    """Open a saved policy.

    A file holds weights and no code, so a policy built on your own Flax model needs that ``model`` again.
    """
    document, arrays = unpack(read(Path(path)), str(path))
    kind, sketch = document.get("kind"), arrays.pop(SKETCH, None)
    if not isinstance(kind, str) or kind not in KINDS:
        raise DataError(f"{path} holds a kind of policy that is unknown here, {shown(kind)}. Upgrade jaxenc.")
    try:
        if sketch is not None and not (sketch.ndim == 1 and len(sketch) and (sketch >= 0).all()):
            raise ValueError("its sketch of the training rows is not a list of counts")
        policy, trained_on = KINDS[kind]._restore(document["policy"], arrays, model), document["trained_on"]
        vars(policy)["_labels"] = DisplayLabels.from_dict(document["labels"])
    except JaxencError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(str(path), f"its contents do not describe a policy ({shown(error)})") from error
    vars(policy).update(trained_on=trained_on if isinstance(trained_on, str) else None, _sketch=sketch)
    return policy
