"""The best mixture of a few policies: a small linear program, solved on the device.

A condensed tableau holds ``basic = tableau[:, -1] − tableau[:, :-1] @ nonbasic``, so its size is
constraints × candidates however many constraints there are. Phase one finds the least stretch of the limits
that some mixture meets. Phase two maximises value at that stretch. An infeasible problem therefore still
has an answer: the best of the mixtures that come closest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Mixture(NamedTuple):
    """The solution of the mixture LP."""

    weights: jax.Array  # [candidates] sums to one; at most one more is positive than there are constraints
    stretch: jax.Array  # the least multiple of `give` by which the limits had to rise
    multipliers: jax.Array  # [k] the value that one more unit of each limit would add
    stretch_prices: jax.Array  # [k] the stretch that it would save
    slack: jax.Array | None = None  # [k] how far it stays within each limit


class _Tableau(NamedTuple):
    """A condensed simplex tableau, with the variable that each of its rows and columns stands for."""

    entries: jax.Array  # the last two rows are the objectives of the two phases
    basic: jax.Array  # the variable of each row: candidates, then slacks, then elasticity, then stretch
    nonbasic: jax.Array


def _pivot(tableau: _Tableau, row: jax.Array, column: jax.Array, go: jax.Array) -> _Tableau:
    """Swap a basic and a nonbasic variable. Masks stand in for indexing, which vmap turns into scatters."""
    entries, basic, nonbasic = tableau
    in_row, in_column = jnp.arange(entries.shape[0]) == row, jnp.arange(entries.shape[1]) == column
    down = jnp.where(in_column[None, :], entries, 0).sum(axis=1)
    across = jnp.where(in_row[:, None], entries, 0).sum(axis=0)
    across = jnp.where(in_column, 1.0, across) / jnp.where(in_row, down, 0).sum()
    others = jnp.where(in_column[None, :], 0.0, entries) - down[:, None] * across[None, :]
    in_row, in_column = in_row & go, in_column[:-1] & go
    return _Tableau(
        jnp.where(go, jnp.where(in_row[:, None], across[None, :], others), entries),
        jnp.where(in_row[:-2], jnp.where(in_column, nonbasic, 0).sum(), basic),
        jnp.where(in_column, jnp.where(in_row[:-2], basic, 0).sum(), nonbasic),
    )


def _maximise(tableau: _Tableau, objective: jax.Array) -> _Tableau:
    """Pivot until no variable improves the ``objective`` row."""
    noise = jnp.finfo(tableau.entries.dtype).eps

    def step(carry: tuple[_Tableau, jax.Array, jax.Array]) -> tuple[_Tableau, jax.Array, jax.Array]:
        tableau, pivots, _ = carry
        body, level = tableau.entries[:-2, :-1], jnp.maximum(tableau.entries[:-2, -1], 0)
        # Steepest edge: near-duplicate candidates make the plain largest-coefficient rule zigzag.
        slope = -tableau.entries[objective, :-1] / jnp.sqrt(1 + (body**2).sum(axis=0))
        column = jnp.argmax(slope)
        down = body[:, column]
        # Harris's ratio test: among the rows that block the step to within rounding, take the largest
        # pivot. It keeps float32 stable at the degenerate vertices that repeated iterates make.
        blocks = down > 8 * noise * jnp.maximum(jnp.abs(down).max(), 1)
        safe = jnp.where(blocks, down, 1.0)
        reach = jnp.where(blocks, (level + noise) / safe, jnp.inf).min()
        row = jnp.argmax(jnp.where(blocks & (level / safe <= reach), down, 0))
        go = (slope.max() > 2 * noise) & blocks.any()
        tableau = tableau._replace(entries=tableau.entries.at[:-2, -1].set(level))
        return _pivot(tableau, row, column, go), pivots + 1, go

    most = 50 + 10 * min(tableau.entries.shape)
    start = (tableau, jnp.array(0), jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < most), step, start)[0]


@jax.jit  # Its shapes do not depend on the rows, so one trace serves many programs.
def best_mixture(
    values: jax.Array, excess: jax.Array, give: jax.Array | None = None, elasticity: jax.Array | None = None
) -> Mixture:
    """Maximise ``values @ w`` over the simplex subject to ``excess @ w ≤ stretch·give``, at least stretch.

    Args:
        values: [candidates], of order one.
        excess: [k, candidates] each candidate's constraints minus their limits, of order one.
        give: [k] how readily each limit stretches when they cannot all be met. It may be zero only for a
            limit that the first candidate keeps.
        elasticity: [k] how far each limit can be raised for one unit of value.
    """
    constraints, candidates = excess.shape
    give = jnp.ones(constraints) if give is None else give
    elasticity = jnp.zeros(constraints) if elasticity is None else elasticity
    stretch_variable = candidates + constraints + 1
    size = jnp.maximum(elasticity.max(initial=0), 1.0)
    last = jnp.stack([-elasticity / size, -give, -excess[:, 0]], axis=1)
    tableau = _Tableau(
        jnp.block(
            [
                [jnp.ones((1, candidates - 1)), jnp.array([[0.0, 0.0, 1.0]])],
                [excess[:, 1:] - excess[:, :1], last],
                [jnp.zeros((1, candidates - 1)), jnp.array([[0.0, 1.0, 0.0]])],
                [(values[0] - values[1:])[None], jnp.stack([1 / size, 0.0, values[0]])[None]],
            ]
        ),
        jnp.concatenate([jnp.array([0]), candidates + jnp.arange(constraints)]),
        jnp.concatenate([jnp.arange(1, candidates), jnp.array([stretch_variable - 1, stretch_variable])]),
    )
    # The first candidate, with enough stretch to cover its worst violation, is a feasible start.
    needed = jnp.concatenate([jnp.zeros(1), excess[:, 0] / give])
    tableau = _pivot(tableau, jnp.argmax(needed), jnp.array(candidates), needed.max() > 0)

    def phase(tableau: _Tableau, objective: jax.Array) -> tuple[_Tableau, tuple[_Tableau, jax.Array]]:
        solved = entries, basic, nonbasic = _maximise(tableau, objective)
        # Cap the stretch where it stands: a basic stretch becomes its distance below the cap, and a
        # nonbasic one may never enter.
        in_row = jnp.pad(basic == stretch_variable, (0, 2))
        in_column = jnp.pad(nonbasic == stretch_variable, (0, 1))
        capped = jnp.where(in_row[:, None], (-entries).at[:, -1].set(0), entries)
        stretch = jnp.where(in_row, entries[:, -1], 0).sum()
        return _Tableau(jnp.where(in_column[None, :], 0, capped), basic, nonbasic), (solved, stretch)

    phases: Any = jax.lax.scan(phase, tableau, constraints + jnp.array([1, 2]))
    solved, stretch = phases[1]
    holds = solved.basic[1][None, :] == jnp.arange(candidates)[:, None]
    weights = jnp.where(holds, jnp.maximum(solved.entries[1, None, :-2, -1], 0), 0).sum(axis=1)

    def prices(phase: int) -> jax.Array:
        slack = solved.nonbasic[phase][None, :] == candidates + jnp.arange(constraints)[:, None]
        return jnp.where(slack, jnp.maximum(solved.entries[phase, None, phase - 2, :-1], 0), 0).sum(axis=1)

    return Mixture(weights / weights.sum(), stretch[0], prices(1), prices(0))
