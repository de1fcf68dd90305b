"""The paper's measures of progress, for problems small enough for a dense Hessian.

Vectors and matrices are in the flat coordinates: the parameters that move, in order, each row by row.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .memory.greedy import GreedyMemory
from .memory.linalg import cholesky
from .optimizer import LGBFGS
from .solvers.paper.solver import Paper
from .solvers.paper.subset import Subset

__all__ = ["approximation", "newton_decrement", "relative_condition_number", "stored_pairs", "trace_error"]


def newton_decrement(gradient: Tensor, hessian: Tensor) -> float:
    """λ_f = √(∇fᵀ (∇²f)⁻¹ ∇f), the paper's measure of convergence."""
    return torch.linalg.solve_triangular(_cholesky(hessian), gradient.reshape(-1, 1), upper=False).norm().item()


def trace_error(hessian: Tensor, approximation: Tensor) -> float:
    """σ = tr((∇²f)⁻¹ B) − d, which is 0 or more while B ⪰ ∇²f."""
    return torch.cholesky_solve(approximation, _cholesky(hessian)).trace().item() - len(hessian)


def relative_condition_number(error: Tensor, coordinates: Sequence[int] | Tensor) -> float:
    """β_τ = maxₖ Eₖₖ / max_{i in the subset} Eᵢᵢ, for the error E = B − ∇²f (Definition 1).

    It is infinite when the subset has no error left but another coordinate has.
    """
    diagonal = error.diagonal()
    overall, inside = diagonal.max().item(), diagonal[torch.as_tensor(coordinates)].max().item()
    if inside >= overall:
        return 1.0
    return overall / inside if inside > 0 else float("inf")


def stored_pairs(optimizer: LGBFGS) -> tuple[Tensor, Tensor]:
    """The aggregated pairs of `method="paper"` as the rows of S and R, oldest first.

    BFGS updates with them, in this order, turn B₀ (times all corrections so far) into B.
    """
    memory, subset = _memory_of(optimizer)
    coordinates, (r,) = memory.pairs()
    s = torch.zeros_like(r).scatter_(1, coordinates[:, None], 1)
    return subset.from_frame(s), subset.from_frame(r)


def approximation(optimizer: LGBFGS) -> Tensor:
    """The matrix B of `method="paper"`, dense."""
    memory, subset = _memory_of(optimizer)
    (factor,), (delta,) = memory.factor()
    return subset.from_frame(subset.from_frame(factor.T @ factor + torch.diag(delta)).T)


def _memory_of(optimizer: LGBFGS) -> tuple[GreedyMemory, Subset]:
    method = optimizer._run and optimizer._run.solver
    if not isinstance(method, Paper) or method.memory is None:
        raise ValueError('this needs an optimizer with method="paper" that has run an iteration')
    return method.memory, method.subset


def _cholesky(hessian: Tensor) -> Tensor:
    factor, failed = cholesky(hessian)
    if failed:
        raise ValueError("hessian must be positive definite")
    return factor
