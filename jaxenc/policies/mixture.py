"""A learned mixture of rules, together with the encoding of the columns that it reads."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, Self

import jax
import numpy as np

from jaxenc.data.encoding import Encoder
from jaxenc.data.table import Table
from jaxenc.errors import DataError
from jaxenc.policies.catalogue import CLASSES, class_name
from jaxenc.policies.policy import Policy
from jaxenc.solver.blocks import FeatureScaling
from jaxenc.solver.model import Variables, as_policy_class
from jaxenc.solver.solution import CHUNK, EVERYONE, LEARNED, Rule

MOST_LAYERS = 1000


def apply_rule(rule: Rule, features: np.ndarray) -> np.ndarray:
    """A rule's chances for encoded features. Chunks of two fixed sizes mean that no table recompiles it."""
    size = CHUNK if len(features) > 1024 else 1024
    chances = np.empty(len(features))
    for start in range(0, len(features), size):
        chunk = features[start : start + size]
        padded = np.pad(chunk, ((0, size - len(chunk)), (0, 0)))
        chances[start : start + size] = np.asarray(rule.probability(padded))[: len(chunk)]
    return chances


@dataclass(frozen=True, eq=False, repr=False)
class MixturePolicy(Policy):
    """Encourages each person with the total weight of the members that would."""

    kind = "mixture"
    encoder: Encoder
    rule: Rule
    trained_on: str | None = None

    def __repr__(self) -> str:
        members = int((np.asarray(self.rule.weights) > 0).sum())
        return f"<{class_name(self.rule.policy)} policy of {', '.join(self.columns)}; members: {members}>"

    @property
    def columns(self) -> tuple[str, ...]:
        return self.encoder.columns

    def _probability(self, table: Table) -> tuple[np.ndarray, Iterable[str]]:
        features, notes = self.encoder.transform(table)
        return apply_rule(self.rule, features), notes

    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        rule, name = self.rule, class_name(self.rule.policy)
        settings = {} if name == "custom" else asdict(rule.policy)  # type: ignore[call-overload]
        arrays = {"kinds": rule.kinds, "weights": rule.weights, **rule.scaling._asdict()}
        for collection, leaves in rule.variables._asdict().items():
            arrays |= {f"{collection}.{place}": leaf for place, leaf in enumerate(leaves)}
        meta = {"class": name, "settings": settings, "encoder": self.encoder.to_dict()}
        return meta, {key: np.asarray(array) for key, array in arrays.items()}

    @classmethod
    def _restore(cls, meta: dict[str, Any], arrays: dict[str, Any], model: Any) -> Self:
        encoder, custom = Encoder.from_dict(meta["encoder"]), meta["class"] == "custom"
        if custom and model is None:
            raise DataError(
                "This policy was trained with your own Flax model, and a policy file holds no code. Open it "
                "in Python with the model that you gave to learn: je.load(path, model=...)."
            )
        settings = meta["settings"]
        if max(settings.get("depth", 0), np.size(settings.get("hidden"))) > min(len(arrays), MOST_LAYERS):
            raise ValueError("more layers than arrays")
        policy = as_policy_class(model) if custom else CLASSES[meta["class"]](**settings)
        columns, weights, kinds = len(encoder.names), arrays["weights"], arrays["kinds"]
        expected = jax.eval_shape(lambda: policy.init(jax.random.key(0), columns))._asdict()
        variables = {
            collection: [
                arrays[f"{collection}.{place}"]
                for place in range(sum(key.startswith(collection) for key in arrays))
            ]
            for collection in expected
        }
        stored, wanted = (
            [leaf.shape[skip:] for leaves in lists.values() for leaf in leaves]
            for lists, skip in ((variables, 1), (expected, 0))
        )
        if custom and stored != wanted:
            raise DataError(
                f"The saved policy has arrays of shapes {stored}, but this model has {wanted}. "
                "Give the same model, with the same sizes, that it was trained with."
            )
        scaling = FeatureScaling(arrays["centre"], arrays["factor"])
        members = [len(array) for array in (kinds, *jax.tree.leaves(variables))]
        if not (
            stored == wanted
            and weights.ndim == kinds.ndim == 1
            and set(members) == {len(weights)}
            and scaling.centre.shape == (columns,)
            and scaling.factor.shape in ((columns,), (columns, columns))
            and all(np.isfinite(array).all() for array in arrays.values())
            and ((kinds >= LEARNED) & (kinds <= EVERYONE) & (weights >= 0)).all()
            and abs(weights.sum() - 1) < 1e-4
        ):
            raise ValueError("its arrays do not fit together")
        return cls(encoder, Rule(policy, scaling, Variables(**variables), kinds, weights))
