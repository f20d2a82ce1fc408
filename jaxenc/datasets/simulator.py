"""What a simulator is: a pure function that draws a study together with its truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

import jax
import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.moments import Array
from jaxenc.estimation.scores import Predictions


class Draw(NamedTuple):
    """Simulated rows and what is true of each, given its covariates and its group.

    ``group_probability`` and the two fields after it describe each row as a member of every group. They
    fix the best that a policy can do without seeing the group. Give ``group_probability`` alone if the group
    has no effect beyond the covariates. With none of them, a sweep measures regret against a rule that sees
    the group.
    """

    covariates: Array  # [n, d]
    group: Array  # [n] integers from 0
    encouraged: Array  # [n] 0 or 1
    treated: Array  # [n] 0 or 1
    outcome: Array  # [n] higher is better
    truth: Predictions  # the propensity, and take-up and mean outcome under each arm
    efficacy: Array | None = None  # [n] the effect of the treatment on the outcome
    group_probability: Array | None = None  # [groups, n] P(group | covariates)
    takeup_by_group: Array | None = None  # [groups, 2, n]
    outcome_by_group: Array | None = None  # [groups, 2, n]
    weights: Array | None = None  # [n] sampling weights, above 0
    cluster: Array | None = None  # [n] integers from 0 to below n


_RESERVED = Draw._fields[: Draw._fields.index("weights")]


@dataclass(frozen=True)
class Simulator:
    """A named source of studies. ``draw(key, rows)`` must be pure and work under ``jit`` and ``vmap``.

    ``categories`` gives the number of levels of each covariate that holds the codes 0, 1, 2… of a category.
    """

    name: str
    covariates: tuple[str, ...]
    groups: int
    draw: Callable[[jax.Array, int], Draw]
    categories: Mapping[str, int] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", tuple(self.covariates))
        if not self.covariates or len(set(self.covariates)) < len(self.covariates):
            raise DataError(
                f"Simulator {self.name!r} has covariates {self.covariates}. Give each column its own name."
            )
        taken = [name for name in self.covariates if name in _RESERVED or name.startswith("true_")]
        if taken:
            raise DataError(
                f"Simulator {self.name!r} has a covariate {taken[0]!r}, a name that simulated tables use "
                "for another column. Rename it."
            )
        if self.groups < 1:
            raise DataError(f"Simulator {self.name!r} has groups={self.groups}. Use 1 for no grouping.")
        for name, levels in self.categories.items():
            if name not in self.covariates or not isinstance(levels, Integral) or levels < 3:
                raise DataError(
                    f"Simulator {self.name!r} has the category {name!r} of {levels!r} levels. Name one of "
                    "its covariates, and give at least 3 levels; a covariate of 0 and 1 needs no entry."
                )


def data_key(seed: int | jax.Array) -> jax.Array:
    """The key that a seed gives to the data, apart from those that it gives to the folds and the solver."""
    return jax.random.fold_in(jax.random.key(seed), 0xDA7A)


def checked_draw(simulator: Simulator, key: jax.Array, rows: int) -> Draw:
    """A draw as NumPy arrays, refused if it does not have the shapes and ranges that ``Draw`` promises."""
    draw = jax.device_get(jax.jit(simulator.draw, static_argnums=1)(key, rows))
    source = f"Simulator {simulator.name!r}"
    if not isinstance(draw, Draw) or not isinstance(draw.truth, Predictions):
        raise DataError(f"{source} must return a jaxenc.Draw whose truth is a jaxenc.Predictions.")
    if (draw.takeup_by_group is None) != (draw.outcome_by_group is None) or (
        draw.takeup_by_group is not None and draw.group_probability is None
    ):
        raise DataError(
            f"{source} must give takeup_by_group and outcome_by_group together, and group_probability too."
        )
    groups = simulator.groups
    codes, binary = np.arange(groups), np.arange(2)
    fields = [
        ("covariates", draw.covariates, (rows, len(simulator.covariates)), "finite"),
        ("group", draw.group, (rows,), codes),
        ("encouraged", draw.encouraged, (rows,), binary),
        ("treated", draw.treated, (rows,), binary),
        ("outcome", draw.outcome, (rows,), "finite"),
        ("truth.propensity", draw.truth.propensity, (rows,), "probability"),
        ("truth.takeup", draw.truth.takeup, (2, rows), "probability"),
        ("truth.outcome", draw.truth.outcome, (2, rows), "finite"),
        ("efficacy", draw.efficacy, (rows,), "finite"),
        ("group_probability", draw.group_probability, (groups, rows), "probability"),
        ("takeup_by_group", draw.takeup_by_group, (groups, 2, rows), "probability"),
        ("outcome_by_group", draw.outcome_by_group, (groups, 2, rows), "finite"),
        ("weights", draw.weights, (rows,), "positive"),
        ("cluster", draw.cluster, (rows,), np.arange(rows)),
    ]
    for name in ("weights", "cluster"):
        if getattr(draw, name) is not None and name in simulator.covariates:
            raise DataError(f"{source} draws {name} and has a covariate of that name. Rename the covariate.")
    if np.shape(draw.covariates) == fields[0][2]:
        columns = dict(zip(simulator.covariates, draw.covariates.T, strict=True))
        fields += [(name, columns[name], (rows,), np.arange(n)) for name, n in simulator.categories.items()]
    for name, values, shape, allowed in fields:
        if values is None:
            continue
        if np.shape(values) != shape:
            raise DataError(f"{source} drew {name} with shape {np.shape(values)}; it must be {shape}.")
        if isinstance(allowed, np.ndarray):
            valid, wanted = np.isin(values, allowed), f"a whole number from 0 to {allowed[-1]}"
        elif allowed == "positive":
            valid, wanted = np.isfinite(values) & (values > 0), "finite and above 0"
        elif allowed == "probability":
            valid, wanted = (values >= 0) & (values <= 1), "between 0 and 1"
        else:
            valid, wanted = np.isfinite(values), "finite"
        if not valid.all():
            raise DataError(f"{source} drew {values[~valid][0]} in {name}; every value must be {wanted}.")
    if draw.group_probability is not None and not np.allclose(draw.group_probability.sum(0), 1, atol=1e-4):
        raise DataError(f"{source} drew a group_probability that does not sum to 1 over the groups.")
    return draw
