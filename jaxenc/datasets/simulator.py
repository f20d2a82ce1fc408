"""What a simulator is: a pure function that draws a study together with its truth."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral
from typing import NamedTuple

import jax
import numpy as np

from jaxenc.errors import DataError, check_choice
from jaxenc.estimation.moments import Array
from jaxenc.estimation.scores import Predictions
from jaxenc.files import limits


class Draw(NamedTuple):
    """Simulated rows and what is true of each, given its covariates and its group.

    ``group_probability`` and the two fields after it describe each row as a member of every group. They
    fix the best that a policy can do without seeing the group. Give ``group_probability`` alone if the group
    has no effect beyond the covariates. With none of them, a sweep measures regret against a rule that sees
    the group.
    """

    covariates: Array  # [n, d]
    group: Array  # [n] integers from 0
    encouraged: Array  # [n] 0 or 1; with several arms, the arm's place
    treated: Array  # [n] 0 or 1
    outcome: Array  # [n] higher is better
    truth: Predictions  # the propensity, and take-up and mean outcome under each arm
    efficacy: Array | None = None  # [n] the effect of the treatment on the outcome
    group_probability: Array | None = None  # [groups, n] P(group | covariates)
    takeup_by_group: Array | None = None  # [groups, arms, n]
    outcome_by_group: Array | None = None  # [groups, arms, n]
    weights: Array | None = None  # [n] sampling weights, above 0
    cluster: Array | None = None  # [n] integers from 0 to below n


_RESERVED = Draw._fields[: Draw._fields.index("weights")]


@dataclass(frozen=True)
class Simulator:
    """A named source of studies. ``draw(key, rows)`` must be pure and work under ``jit`` and ``vmap``.

    ``categories`` gives the number of levels of each covariate that holds the codes 0, 1, 2… of a category.
    ``arms`` labels several arms, the control first, and ``doses`` says that the others are in rising order.
    ``prices`` has one for each encouragement, to be ``paid_on`` "offer" or "takeup".
    """

    name: str
    covariates: tuple[str, ...]
    groups: int
    draw: Callable[[jax.Array, int], Draw]
    categories: Mapping[str, int] = field(default_factory=dict, hash=False)
    _: KW_ONLY
    arms: tuple[str, ...] = ("0", "1")
    doses: bool = False
    prices: tuple[float, ...] = ()
    paid_on: str = "offer"

    def __post_init__(self) -> None:
        source = f"Simulator {self.name!r}"
        object.__setattr__(self, "covariates", tuple(self.covariates))
        if not self.covariates or len(set(self.covariates)) < len(self.covariates):
            raise DataError(f"{source} has covariates {self.covariates}. Give each column its own name.")
        taken = [name for name in self.covariates if name in _RESERVED or name.startswith("true_")]
        if taken:
            raise DataError(
                f"{source} has a covariate {taken[0]!r}, a name that simulated tables use "
                "for another column. Rename it."
            )
        object.__setattr__(self, "arms", tuple(map(str, self.arms)))
        object.__setattr__(self, "prices", tuple(map(float, self.prices)))
        if not 2 <= len(set(self.arms)) == len(self.arms) <= limits.ARMS:
            raise DataError(
                f"{source} has arms {self.arms}. Give 2 to {limits.ARMS} labels, the control first."
            )
        if self.prices and (
            len(self.prices) != len(self.arms) - 1 or not all(0 <= one < np.inf for one in self.prices)
        ):
            raise DataError(
                f"{source} has prices {self.prices}. Give one, 0 or more, for each arm but the control."
            )
        check_choice("paid_on", self.paid_on, ("offer", "takeup"))
        if self.groups < 1:
            raise DataError(f"{source} has groups={self.groups}. Use 1 for no grouping.")
        for name, levels in self.categories.items():
            if name not in self.covariates or not isinstance(levels, Integral) or levels < 3:
                raise DataError(
                    f"{source} has the category {name!r} of {levels!r} levels. Name one of "
                    "its covariates, and give at least 3 levels; a covariate of 0 and 1 needs no entry."
                )


def data_key(seed: int | jax.Array) -> jax.Array:
    """The random key for a seed's data, independent of its keys for the folds and the solver."""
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
    groups, arms = simulator.groups, len(simulator.arms)
    codes, binary = np.arange(groups), np.arange(2)
    fields = [
        ("covariates", draw.covariates, (rows, len(simulator.covariates)), "finite"),
        ("group", draw.group, (rows,), codes),
        ("encouraged", draw.encouraged, (rows,), np.arange(arms)),
        ("treated", draw.treated, (rows,), binary),
        ("outcome", draw.outcome, (rows,), "finite"),
        (
            "truth.propensity",
            draw.truth.propensity,
            (rows,) if arms == 2 else (arms - 1, rows),
            "probability",
        ),
        ("truth.takeup", draw.truth.takeup, (arms, rows), "probability"),
        ("truth.outcome", draw.truth.outcome, (arms, rows), "finite"),
        ("efficacy", draw.efficacy, (rows,), "finite"),
        ("group_probability", draw.group_probability, (groups, rows), "probability"),
        ("takeup_by_group", draw.takeup_by_group, (groups, arms, rows), "probability"),
        ("outcome_by_group", draw.outcome_by_group, (groups, arms, rows), "finite"),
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
