"""What ``Encoder`` does to a simulator's columns, as a pure function of arrays."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.datasets.simulator import Simulator


def levels_of(simulator: Simulator, with_group: bool) -> tuple[int, ...]:
    """The number of levels of each column of a draw's design, or 0 for a number or a yes or no."""
    own = tuple(simulator.categories.get(name, 0) for name in simulator.covariates)
    if not with_group or simulator.groups == 1:
        return own
    return (*own, simulator.groups if simulator.groups > 2 else 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Encoding:
    """Numbers are standardised. A category becomes an indicator for each level, or stays a code."""

    centre: jax.Array  # [d]
    factor: jax.Array  # [d]
    levels: tuple[int, ...] = field(metadata={"static": True})
    coded_above: float = field(metadata={"static": True})  # a category with more levels stays a code

    @classmethod
    def of(cls, columns: jax.Array, levels: tuple[int, ...], coded_above: float) -> "Encoding":
        """The encoding that these [d, n] columns give."""
        spread = jnp.where(((columns == 0) | (columns == 1)).all(axis=1), 0.5, columns.std(axis=1))
        category = np.array(levels) > 0
        factor = 1 / jnp.where(category | (spread == 0), 1.0, spread)
        return cls(jnp.where(category, 0.0, columns.mean(axis=1)), factor, levels, coded_above)

    @property
    def _widths(self) -> list[int]:
        return [count if 0 < count <= self.coded_above else 1 for count in self.levels]

    @property
    def coded(self) -> np.ndarray:
        """Which encoded columns hold codes."""
        return np.repeat(np.array(self.levels) > self.coded_above, self._widths)

    def apply(self, columns: jax.Array) -> jax.Array:
        """Encode [d, n] columns."""
        scaled, pieces, start = self.factor[:, None] * (columns - self.centre[:, None]), [], 0
        for place, width in enumerate(self._widths):
            if width > 1:
                pieces += [scaled[start:place], columns[place][None, :] == np.arange(width)[:, None]]
                start = place + 1
        return jnp.concatenate([*pieces, scaled[start:]], dtype=scaled.dtype)
