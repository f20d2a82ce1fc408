"""Cooper's Lagrangian training of the same network: a ReLU layer beside a linear path.

It follows Cooper's advice for rates: a sigmoid proxy moves the network, the hard policy's violations move
the multipliers, by νPI, and the best iterate that meets the limits is kept. The step sizes and the weight
decay were tuned for true value on the benchmark's simulator, a favour that jaxenc's side does not get.
"""

from functools import partial

import cooper
import numpy as np
import torch
from problems import Problems, Solved
from worker import on_cores

STEPS, RATE, DECAY, DUAL_RATE = 150, 0.1, 0.003, 0.05


class Networks(torch.nn.Module):
    """Independent networks along a first axis."""

    def __init__(self, fits, columns, hidden):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.zeros(fits, 1, columns))
        self.intercept = torch.nn.Parameter(torch.zeros(fits, 1, 1))
        self.kernel = torch.nn.Parameter(torch.randn(fits, hidden, columns) / columns**0.5)
        self.bias = torch.nn.Parameter(torch.zeros(fits, hidden, 1))
        self.head = torch.nn.Parameter(0.3 * torch.randn(fits, 1, hidden) / hidden**0.5)

    def forward(self, columns):
        hidden = torch.baddbmm(self.bias, self.kernel, columns).relu_()
        return torch.baddbmm(self.intercept, self.slope, columns) + self.head @ hidden


class Encouragement(cooper.ConstrainedMinimizationProblem):
    def __init__(self, problems):
        super().__init__()
        features, gain, lifts, self.limits = (torch.tensor(array) for array in problems)
        self.columns = features.mT.contiguous()
        self.scores = (
            torch.cat([(gain / gain.abs().mean(1, keepdim=True))[:, None], lifts], 1) / gain.shape[1]
        )
        self.rates = cooper.Constraint(
            constraint_type=cooper.ConstraintType.INEQUALITY,
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=self.limits.numel()),
        )

    def compute_cmp_state(self, networks):
        logits = networks(self.columns)
        soft, hard = ((self.scores * chance).sum(2) for chance in (logits.sigmoid(), logits > 0))
        proxy, strict = (totals[:, 1:] - self.limits for totals in (soft, hard))
        state = cooper.ConstraintState(violation=proxy.flatten(), strict_violation=strict.flatten())
        merit = torch.where((strict <= 0).all(1), hard[:, 0], -10 - strict.amax(1))
        iterate = [parameter.detach().clone() for parameter in networks.parameters()]
        misc = {"merit": merit, "iterate": iterate}
        return cooper.CMPState(loss=-soft[:, 0].sum(), observed_constraints={self.rates: state}, misc=misc)


def _decide(slope, intercept, kernel, bias, head, features):
    return (slope @ features.T + intercept + head @ np.maximum(kernel @ features.T + bias, 0))[0] > 0


def _fit(problems, hidden):
    torch.set_num_threads(1)  # a second thread slows products this small
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    fits, _, columns = problems.features.shape
    networks, problem = Networks(fits, columns, hidden), Encouragement(problems)
    groups = [
        {"params": [networks.slope, networks.intercept]},
        {"params": [networks.kernel, networks.bias, networks.head], "weight_decay": DECAY},
    ]
    optimizer = cooper.optim.SimultaneousOptimizer(
        cmp=problem,
        primal_optimizers=torch.optim.Adam(groups, lr=RATE, fused=True),
        dual_optimizers=cooper.optim.nuPI(problem.dual_parameters(), lr=DUAL_RATE, Kp=5.0, maximize=True),
    )
    best, kept = torch.full((fits,), -torch.inf), list(networks.parameters())
    for _ in range(STEPS):
        found = optimizer.roll(compute_cmp_state_kwargs={"networks": networks}).cmp_state.misc
        better, best = (found["merit"] > best)[:, None, None], torch.maximum(found["merit"], best)
        kept = [
            torch.where(better, new, old.detach()) for new, old in zip(found["iterate"], kept, strict=True)
        ]
    return [partial(_decide, *(array[i].numpy() for array in kept)) for i in range(fits)]


def solve(problems, hidden, cores=1, together=1):
    """Train ``together`` fits at a time as one Cooper problem, which spreads PyTorch's overhead over them."""
    starts = range(0, len(problems.gain), together)
    batches = [Problems(*(array[start : start + together] for array in problems)) for start in starts]
    solved = on_cores(partial(_fit, hidden=hidden), batches, cores)
    return Solved([policy for batch in solved.policies for policy in batch], *solved[1:])
