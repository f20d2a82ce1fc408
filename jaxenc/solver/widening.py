"""Sizing a policy class for the number of arms."""

import copy
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxenc.errors import DataError
from jaxenc.solver.model import BuiltInClass, PolicyClass, Variables
from jaxenc.solver.settings import Schedule


@dataclass(frozen=True)
class Widened(PolicyClass):
    """The user's model among several arms. It may give a logit for each arm, or for each encouragement.

    If it gives one, each encouragement gets a copy of it.
    """

    model: PolicyClass = None  # type: ignore[assignment]
    arms: int = 2
    outputs: int = 1

    def init(self, key: jax.Array, columns: int) -> Variables:
        if self.outputs > 1:
            return self.model.init(key, columns)
        return jax.vmap(lambda own: self.model.init(own, columns))(jax.random.split(key, self.arms - 1))

    def logits(
        self, variables: Variables, features: jax.Array, key: jax.Array | None = None
    ) -> tuple[jax.Array, list[jax.Array]]:
        if self.outputs == 1:
            return jax.vmap(lambda own: self.model.logits(own, features, key))(variables)
        logits, state = self.model.logits(variables, features, key)
        return logits[1:] - logits[:1] if self.outputs == self.arms else logits, state

    def flexible(self, columns: int) -> list[bool]:
        return self.model.flexible(columns)

    @property
    def scaling(self) -> Any:  # type: ignore[override]
        return self.model.scaling

    def schedule(self) -> Schedule:
        return self.model.schedule()

    def denoised_schedule(self) -> Schedule:
        return self.model.denoised_schedule()


def for_arms(policy: PolicyClass, arms: int, rows: int, columns: int) -> PolicyClass:
    """The class whose logits suit so many ``arms``, on features of this shape."""
    if isinstance(policy, BuiltInClass):
        sized = copy.copy(policy)
        vars(sized)["arms"] = arms
        return sized
    policy = policy.model if isinstance(policy, Widened) else policy
    shape = jax.eval_shape(
        lambda: policy.logits(policy.init(jax.random.key(0), columns), jnp.zeros((rows, columns)))[0]
    ).shape
    outputs = shape[0] if len(shape) > 1 else 1
    if outputs not in ((1,) if arms == 2 else (1, arms - 1, arms)):
        more = f", or one for each of the {arms} arms, the control first" * (arms > 2)
        raise DataError(
            f"The policy model returned shape {(rows, outputs)} for {rows} rows. "
            f"Make it return one logit for each row, as ({rows},) or ({rows}, 1){more}."
        )
    return policy if arms == 2 else Widened(arms=arms, model=policy, outputs=outputs)
