"""The built-in policy classes by name, and fitting a class to a study's columns."""

from dataclasses import replace
from typing import Any

from jaxenc.data.encoding import Encoder
from jaxenc.data.study import Study
from jaxenc.errors import DataError, suggest
from jaxenc.policies.networks import MLP, Embedding, Linear, Monotone, ResidualMLP
from jaxenc.policies.threshold import Threshold
from jaxenc.solver.model import PolicyClass, as_policy_class

MOST_THRESHOLD_COLUMNS = 1000
CLASSES: dict[str, Any] = {
    "linear": Linear,
    "mlp": MLP,
    "residual-mlp": ResidualMLP,
    "monotone": Monotone,
    "threshold": Threshold,
}
AUTO, AUTO_CLASSES = "auto", ("linear", "mlp")
"""``learn`` takes the first of these classes, unless held-out rows call for the second."""


def policy_class(name: str) -> PolicyClass:
    """The built-in class called ``name``, with its default settings."""
    if name not in CLASSES:
        raise DataError(f"policy is {name!r}, which is not known. {suggest(name, [AUTO, *CLASSES])}")
    return CLASSES[name]()


def class_name(policy: PolicyClass) -> str:
    """The name of a built-in class, or "custom" for the user's own model."""
    return next((name for name, known in CLASSES.items() if type(policy) is known), "custom")


def _monotone_place(encoder: Encoder, feature: str | int) -> int:
    if feature not in encoder.columns:
        raise DataError(
            f"Monotone names {feature!r}, which is not one of the study's features. "
            f"{suggest(feature, encoder.columns)}"
        )
    if encoder.kinds[str(feature)] == "category":
        raise DataError(f"Monotone names {feature!r}, whose categories have no order. Code it as numbers.")
    return encoder.slices[str(feature)].start


def bind(policy: Any, study: Study) -> tuple[PolicyClass, Encoder]:
    """The policy class with its columns located, and the encoder that feeds it."""
    policy = policy_class(policy) if isinstance(policy, str) else as_policy_class(policy)
    encoder = study.feature_encoder
    if isinstance(policy, Embedding):
        encoder = encoder.with_codes(policy.embed_above)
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
        group = encoder.slices.get(study.roles.group or "", slice(0))
        policy = replace(policy, interact=range(len(encoder.names))[group])
    return policy, encoder
