"""Decompositions run where their matrices are, if that device has them, and otherwise on the host."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def in_float64(tensor: Tensor) -> Tensor:
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


def cholesky(matrices: Tensor, upper: bool = False) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factors, and for each matrix a number that is 0 if it is positive definite."""
    return decomposed(partial(torch.linalg.cholesky_ex, upper=upper), matrices)


def inverse_of_lower(lower: Tensor) -> Tensor:
    """Invert lower triangles by a solve, which every device has."""
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def null_space(matrix: Tensor, slack: float, is_scaled: bool = False) -> Tensor:
    """Return rows that a positive semidefinite matrix maps to 0, within `slack` times its rounding.

    Unless it `is_scaled` already, it is judged with a unit diagonal, so that units do not matter. Its empty rows are
    then left out.
    """
    scale = torch.ones_like(matrix[0]) if is_scaled else matrix.diagonal().rsqrt().nan_to_num_(0, 0, 0)
    unit = matrix if is_scaled else (matrix * scale * scale[:, None]).fill_diagonal_(1)
    share = slack * 4 * torch.finfo(matrix.dtype).eps
    # No eigenvalue exceeds the norm, so a factor of this shows cheaply that none is small.
    if not cholesky(unit - torch.diag(share * unit.norm().clamp_min(1).expand(len(unit))))[1]:
        return matrix[:0]
    values, vectors = decomposed(torch.linalg.eigh, unit)
    return vectors[:, values < share * values[-1].clamp_min(1)].T * scale


def orthonormal(rows: Tensor) -> Tensor:
    """Return orthonormal rows with the same span."""
    return decomposed(torch.linalg.qr, rows.T)[0].T.contiguous()


def decomposed(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """`function(*tensors)`, which is a tensor or a tuple of them."""
    try:
        return function(*tensors)
    except NotImplementedError:
        result, device = function(*(tensor.cpu() for tensor in tensors)), tensors[0].device
    return result.to(device) if isinstance(result, Tensor) else tuple(part.to(device) for part in result)
