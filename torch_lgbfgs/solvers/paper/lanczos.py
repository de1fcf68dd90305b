"""The paper's L: a bound on the Hessian's norm, by Lanczos's method."""

from collections.abc import Callable

import torch
from torch import Tensor


def bound_spectrum(multiply: Callable[[Tensor], Tensor], start: Tensor, steps: int = 20) -> float:
    """An upper estimate of a symmetric operator's norm: the largest Ritz value plus Lanczos's last residual."""
    tridiagonal = start.new_zeros(steps + 1, steps + 1)
    previous, current = torch.zeros_like(start), start / start.norm()
    residual = 0.0
    for k in range(min(steps, len(start))):
        following = multiply(current) - residual * previous
        tridiagonal[k, k] = torch.dot(following, current)
        following -= tridiagonal[k, k] * current
        scale = following.abs().max().item()
        if not scale > torch.finfo(start.dtype).eps ** 0.5 * tridiagonal.abs().max().item():
            residual = scale
            break
        residual = scale * (following / scale).norm().item()
        tridiagonal[k + 1, k] = residual
        previous, current = current, following / residual
    if not tridiagonal.isfinite().all():
        return float("nan")
    return torch.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1].cpu()).abs().max().item() + residual
