"""A learned mixture of rules, together with the encoding of the columns that it reads."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import jax
import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.arms import without_control
from jaxenc.files.table import Table
from jaxenc.policies.catalogue import CLASSES, class_name
from jaxenc.policies.policy import Policy
from jaxenc.policies.priority import subset_sums
from jaxenc.policies.reasons import from_contributions
from jaxenc.policies.shorter import MOST_LISTS, ShorterLists, stored_cap
from jaxenc.solver.blocks import FeatureScaling
from jaxenc.solver.model import PolicyClass, Variables, as_policy_class
from jaxenc.solver.solution import CHUNK, LEARNED, NOBODY, AnyRule, Rule
from jaxenc.solver.trees.rule import TreeRule
from jaxenc.solver.widening import for_arms
from jaxenc.study.bins import commonest
from jaxenc.study.encoding import Encoder
from jaxenc.study.offers import Offers

MOST_LAYERS = 1000
_SHORTER = "shorter."


def _in_chunks(function: Callable[[Any], Any], count: int) -> np.ndarray:
    """``function`` of an index of rows, joined over so many. With two fixed sizes, nothing recompiles."""
    size = CHUNK if count > 1024 else 1024
    whole = [slice(start, start + size) for start in range(0, count - size + 1, size)]
    rest = [np.minimum(count - count % size + np.arange(size), count - 1)] if count % size else []
    return np.concatenate([*map(function, [*whole, *rest])], axis=-1, dtype=float)[..., :count]


def apply_rule(rule: AnyRule, features: np.ndarray, allowed: np.ndarray | None = None) -> np.ndarray:
    """A rule's chances for encoded features."""
    if isinstance(rule, TreeRule):
        return np.asarray(rule.probability(features, allowed), float)
    if not len(features):
        return without_control(np.zeros((rule.policy.arms, 0)))
    return _in_chunks(
        lambda rows: rule.probability(features[rows], None if allowed is None else allowed[..., rows]),
        len(features),
    )


def typical_row(encoder: Encoder, features: np.ndarray) -> np.ndarray:
    """What a reason compares a person with: the mean of each feature, or for a code the commonest."""
    typical = features.mean(axis=0, dtype=float).astype(np.float32)
    for place, _ in encoder.code_columns:
        typical[place] = commonest(features[:, place])
    return typical


@dataclass(frozen=True, eq=False, repr=False)
class MixturePolicy(Policy):
    """Encourages each person with the total weight of the members that would."""

    kind = "mixture"
    encoder: Encoder
    rule: Rule
    trained_on: str | None = None
    shorter: ShorterLists | None = None
    at_most: int | None = None
    _offers: Offers = field(default_factory=Offers)
    typical: np.ndarray | None = None

    def __repr__(self) -> str:
        members = int((np.asarray(self.rule.weights) > 0).sum())
        return f"<{class_name(self.rule.policy)} policy of {', '.join(self.columns)}; members: {members}>"

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.encoder.columns, *self._offers.columns)))

    def _encoded(self, table: Table) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
        """A table's features, who can get what, and notes of what was unlike training."""
        table, offers = table.knowing(self.encoder.spellings, self.encoder.value_labels), self._offers
        features, notes = self.encoder.transform(table)
        return offers.seen(features, table), offers.allowed(table), [*notes, *offers.notes(table)]

    def _reader(self, table: Table) -> tuple[Callable[[Rule], np.ndarray], list[str]]:
        """What gives any of its rules' chances for a table, and those notes."""
        features, allowed, notes = self._encoded(table)
        return lambda rule: apply_rule(rule, features, allowed), notes

    def _scores(self, features: np.ndarray) -> np.ndarray:
        """[arms − 1, n] the learned members' logits, averaged with their weights."""
        weights = np.where(np.asarray(self.rule.kinds) == LEARNED, self.rule.weights, 0.0)
        used = np.flatnonzero(weights)

        def averaged(rows: np.ndarray) -> np.ndarray:
            return np.tensordot(weights[used], np.asarray(self.rule.logits(features[rows]), float)[used], 1)

        return np.atleast_2d(_in_chunks(averaged, len(features))) / (weights.sum() or 1)

    def _leading(self, table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A table's features, the highest-scoring encouragement that each row can get, and that score."""
        features, allowed, _ = self._encoded(table)
        scores = self._scores(features)
        arm = np.where(True if allowed is None else allowed, scores, -np.inf).argmax(axis=0)
        return features, arm, scores[arm, np.arange(len(arm))]

    def _standing(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        weights = np.asarray(self.rule.weights, float)[np.asarray(self.rule.kinds) != NOBODY]
        return subset_sums(weights), 0.5 + np.arctan(self._leading(table)[2] / 4) / np.pi

    def _reasons(self, table: Table) -> np.ndarray:
        (features, arm, score), contributions = self._leading(table), []
        # A file from before the typical row was stored has the centre of its scaling, which is near it.
        typical = np.asarray(self.rule.scaling.centre) if self.typical is None else self.typical
        for place in self.encoder.slices.values():
            own, features[:, place] = features[:, place].copy(), typical[place]
            contributions.append(score - self._scores(features)[arm, np.arange(len(arm))])
            features[:, place] = own
        table = table.knowing(self.encoder.spellings, self.encoder.value_labels)
        moved, by_cluster = np.reshape(contributions, (-1, len(arm))), self._offers.cluster is not None
        return from_contributions(table, self.encoder.kinds, moved, self._labels, by_cluster)

    def _probability(self, table: Table) -> tuple[np.ndarray, Iterable[str]]:
        apply, notes = self._reader(table)
        return apply(self.rule), notes

    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        name, arrays = class_name(self.rule.policy), _arrays(self.rule)
        settings = {} if name == "custom" else asdict(self.rule.policy)  # type: ignore[call-overload]
        settings.pop("arms", None)
        encoder = self.encoder.to_dict()
        meta = {"class": name, "settings": settings, "encoder": encoder, "at_most": self.at_most}
        meta["offers"] = asdict(self._offers)
        arrays |= {} if self.typical is None else {"typical": self.typical}
        if self.shorter is not None:
            arrays |= {_SHORTER + key: array for key, array in _arrays(self.shorter.rules).items()}
            meta |= self.shorter.to_dict()
        return meta, arrays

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
        policy: Any = as_policy_class(model) if custom else CLASSES[meta["class"]](**settings)
        offers = Offers.from_dict(meta["offers"])
        policy = for_arms(policy, len(offers.arms), 2, len(encoder.names))
        own = {key: array for key, array in arrays.items() if not key.startswith(_SHORTER)}
        rule, shorter, at_most = _rule(policy, len(encoder.names), own), None, stored_cap(meta["at_most"])
        if stacked := {key.removeprefix(_SHORTER): array for key, array in arrays.items() if key not in own}:
            shorter = ShorterLists.stored(_rules(policy, len(encoder.names), stacked), meta, len(offers.arms))
        if (typical := own.get("typical")) is not None and typical.shape != (rule.columns,):
            raise ValueError("its typical row does not fit its features")
        return cls(encoder, rule, shorter=shorter, at_most=at_most, _offers=offers, typical=typical)


def _rules(policy: PolicyClass, columns: int, stacked: dict[str, Any]) -> Rule:
    """Stored rules that are stacked, each checked."""
    if not 0 < (count := len(stacked["weights"])) <= MOST_LISTS:
        raise ValueError("its shorter lists do not fit together")
    lists = ({key: array[place] for key, array in stacked.items()} for place in range(count))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(_rule(policy, columns, one) for one in lists))


def _arrays(rule: Rule) -> dict[str, np.ndarray]:
    arrays = {"kinds": rule.kinds, "weights": rule.weights, **rule.scaling._asdict()}
    for collection, leaves in rule.variables._asdict().items():
        arrays |= {f"{collection}.{place}": leaf for place, leaf in enumerate(leaves)}
    return {key: np.asarray(array) for key, array in arrays.items()}


def _rule(policy: PolicyClass, columns: int, arrays: dict[str, Any]) -> Rule:
    """The inverse of ``_arrays``, checked against the shapes that the policy class has."""
    weights, kinds = arrays["weights"], arrays["kinds"]
    expected = jax.eval_shape(lambda: policy.init(jax.random.key(0), columns))._asdict()
    counts = {name: sum(key.startswith(name) for key in arrays) for name in expected}
    variables = {name: [arrays[f"{name}.{place}"] for place in range(counts[name])] for name in expected}
    stored = [leaf.shape[1:] for leaves in variables.values() for leaf in leaves]
    wanted = [leaf.shape for leaves in expected.values() for leaf in leaves]
    if class_name(policy) == "custom" and stored != wanted:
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
        and ((kinds >= LEARNED) & (kinds < NOBODY + policy.arms) & (weights >= 0)).all()
        and abs(weights.sum() - 1) < 1e-4
    ):
        raise ValueError("its arrays do not fit together")
    return Rule(policy, scaling, Variables(**variables), kinds, weights)
