"""The built-in policy classes by name, and fitting a class to a study's columns."""

from dataclasses import replace
from typing import Any

from jaxenc.errors import DataError, suggest
from jaxenc.policies.networks import MLP, Embedding, Linear, Monotone, ResidualMLP
from jaxenc.policies.threshold import Threshold
from jaxenc.solver.model import PolicyClass, as_policy_class
from jaxenc.solver.trees.rule import Tree
from jaxenc.study.encoding import Category, Encoder
from jaxenc.study.study import Study

MOST_THRESHOLD_COLUMNS = 1000
MIN_LEAF = 50
CLASSES: dict[str, Any] = {
    "linear": Linear,
    "mlp": MLP,
    "residual-mlp": ResidualMLP,
    "monotone": Monotone,
    "threshold": Threshold,
}
TREE = "tree"
"""A tree is no mixture, and its search cannot be batched, so it stands apart from the ``CLASSES``."""
AUTO, AUTO_CLASSES = "auto", ("linear", "mlp")
"""``learn`` takes the first of these classes, unless held-out rows call for the second."""


def policy_class(name: str) -> PolicyClass | Tree:
    """The built-in class called ``name``, with its default settings."""
    if name == TREE:
        return Tree()
    if name not in CLASSES:
        raise DataError(f"policy is {name!r}, which is not known. {suggest(name, [AUTO, *CLASSES, TREE])}")
    return CLASSES[name]()


def class_name(policy: PolicyClass | Tree) -> str:
    """The name of a built-in class, or "custom" for the user's own model."""
    return next((name for name, known in [*CLASSES.items(), (TREE, Tree)] if type(policy) is known), "custom")


def _monotone_place(encoder: Encoder, feature: str | int) -> int:
    if feature not in encoder.columns:
        raise DataError(
            f"Monotone names {feature!r}, which is not one of the study's features. "
            f"{suggest(feature, encoder.columns)}"
        )
    if encoder.kinds[str(feature)] == "category":
        raise DataError(f"Monotone names {feature!r}, whose categories have no order. Code it as numbers.")
    return encoder.slices[str(feature)].start


def bind(policy: Any, study: Study, by_cluster: bool = False) -> tuple[Any, Encoder]:
    """The policy class with its columns located, and the encoder that feeds it.

    A policy that decides ``by_cluster`` sees means, so it gets no category as a code.
    """
    policy = policy_class(policy) if isinstance(policy, str) else as_policy_class(policy)
    encoder = study.feature_encoder
    if isinstance(policy, Tree):
        encoder = encoder.with_codes(-1)
        levels = [
            (place, len(one.levels))
            for place, one in enumerate(encoder.encodings)
            if isinstance(one, Category)
        ]
        policy = replace(policy, codes=levels, min_leaf=policy.min_leaf or MIN_LEAF)
    elif isinstance(policy, Embedding):
        encoder = encoder if by_cluster else encoder.with_codes(policy.embed_above)
        policy = replace(policy, codes=encoder.code_columns)
    elif isinstance(policy, Monotone):
        increasing, decreasing = (
            [_monotone_place(encoder, feature) for feature in features]
            for features in (policy.increasing, policy.decreasing)
        )
        policy = replace(policy, increasing=increasing, decreasing=decreasing)
    elif isinstance(policy, Threshold):
        if len(encoder.names) > MOST_THRESHOLD_COLUMNS:
            raise DataError(
                f"The features make {len(encoder.names):,} columns, and a threshold policy takes at most "
                f"{MOST_THRESHOLD_COLUMNS:,}. Merge categories, or use the mlp policy, which embeds them."
            )
        places, groups = (
            range(len(encoder.names)),
            (encoder.slices.get(name, slice(0)) for name in study.roles.groups),
        )
        policy = replace(policy, interact=[place for group in groups for place in places[group]])
    return policy, encoder
