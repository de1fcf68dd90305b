"""The proximal quasi-Newton step: the least of gᵀd + ½ dᵀBd + the penalty at x + d, inside the box.

B is σB₀ updated with secant pairs, in Byrd, Nocedal and Schnabel's compact form, B = σB₀ − Wᵀ M⁻¹ W.
The solver is ADMM with the diagonal step R = σρ, in Douglas and Rachford's form, with Anderson's acceleration.
From w = 0:

    e ← the proximal map of w, which puts coordinates exactly on their kinks
    d ← (B + R)⁻¹ (R (2e − w) − the smallest subgradient)
    w ← w + α (d − e)

The penalty is tilted by the subgradient at x that is nearest to −g. That is the best guess of the
multiplier, and it keeps every quantity as small as the step, so that float32 resolves it.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...memory.anderson import Anderson
from ...memory.linalg import decomposed
from ...memory.working_set import WorkingSet
from ...objective.constraints import Constraints

RELAXATION = 1.7  # α; 1 is plain ADMM, and 2 does not converge
ACCURACY = 0.1  # of the step's gain, that its error may cost; less takes more solves and fewer calls
CHECK_INTERVAL = 4  # steps; a check costs about as much as one
MOST_SCALE = 30.0  # of σ and its inverse; a pair that is further off says more of its own direction than of all
PATIENCE = 4  # times the affordable steps, while they have found no descent


def proximal_point(
    matrix: WorkingSet, pairs: Tensor, constraints: Constraints, x: Tensor, gradient: Tensor, subgradient: Tensor
) -> Tensor:
    """Return x + d. All vectors are on the working set, and `pairs` are (2, count, size), oldest first."""
    scale, solve = updated_solver(matrix, pairs)
    rho, (lower, upper, l1) = scale * matrix.rho, constraints
    pull = constraints.pull(x, gradient)
    push = subgradient - (gradient + pull)  # of the bounds
    weight = torch.zeros_like(x) if l1 is None else l1
    sides = torch.stack([-weight, weight])
    shifts, descent = (sides + pull).add_(push).div_(rho), -subgradient
    # The linear term and the penalty change by the larger of two linear functions of e. Unlike x + e, neither rounds e.
    slopes, offsets = gradient + sides, (sides * x).clamp_max_(0).mul_(2)
    to_zero, to_lower, to_upper = -x, lower - x, upper - x
    w = e = kept_w = kept_e = torch.zeros_like(x)
    anderson, least = Anderson(rho), math.inf
    for step in range(1, PATIENCE * matrix.steps + 1):
        residual = solve(torch.addcmul(descent, rho, torch.lerp(w, e, 2))).sub_(e)
        w = anderson.advance(w, residual, RELAXATION if step > 1 else 1)
        e = (w + shifts[0] if l1 is None else to_zero.clamp(*(w + shifts))).clamp_(to_lower, to_upper)
        if step % CHECK_INTERVAL == 0:
            # The diagonal sees a coordinate that still creeps, and the product sees errors that add up.
            curved = matrix.multiply(residual[None])[0].addcmul_(residual, matrix.diagonal)
            rises = offsets.addcmul(slopes, e).amax(0)
            rise, error = torch.stack([rises.sum(), torch.dot(curved, residual)]).tolist()
            decrease, error = -rise, scale * error
            if not error < math.inf:  # the acceleration has failed
                w, e = kept_w, kept_e
            elif not error > ACCURACY * decrease or (step >= matrix.steps and error < decrease):
                break
            if not error < least:
                anderson.restart()
            kept_w, kept_e, least = w, e, error
    return torch.where(e == to_lower, lower, torch.where(e == to_upper, upper, x + e))


def updated_solver(matrix: WorkingSet, pairs: Tensor) -> tuple[float, Callable[[Tensor], Tensor]]:
    """σ, and (B + σρ)⁻¹ by Woodbury's identity. σ is L-BFGS's 1 / γ, with B₀ + ρ for B₀."""
    s, y = pairs[:, torch.linalg.vecdot(*pairs) > 0]
    if not len(s):
        return 1.0, lambda vector: matrix.solve_shifted(vector[None])[0]
    products, crossed = matrix.multiply(s), s @ y.T
    predicted = s @ products.T
    solved = matrix.solve_shifted(torch.cat([products, y]))
    scale = (
        (torch.dot(y[-1], solved[-1]) / crossed[-1, -1]).nan_to_num(1, 1, 1).clamp(1 / MOST_SCALE, MOST_SCALE).item()
    )
    w = torch.cat([scale * products, y])
    solved[len(s) :] /= scale
    lower = crossed.tril(-1)
    middle = torch.cat([torch.cat([scale * predicted, lower], 1), torch.cat([lower.T, -crossed.diag().diag()], 1)])
    capacitance = middle - w @ solved.T
    correction = decomposed(torch.linalg.inv_ex, capacitance)[0].nan_to_num_(0, 0, 0) @ solved
    return scale, lambda v: matrix.solve_shifted(v[None])[0].addmv_(solved.T, correction @ v, beta=1 / scale)
