"""Fitting a block's Kronecker factors to secant pairs, by Xi-Lin Li's criterion Σ yᵀH₀y + sᵀH₀⁻¹s.

The pairs are first whitened by the last factors: ỹ = (⊗Q) y and s̃ = (⊗Q⁻ᵀ) s. Let A and B be the Gram
matrices of ỹ and s̃ along one axis. With the other axes held, the best correction R of that axis solves

    R A R = B,   so   R = UᵀU with U = Λ^¼ Vᵀ L⁻¹,   where A = L Lᵀ and Lᵀ B L = V Λ Vᵀ,   and   Q ← U Q.

Whitened pairs are well conditioned, so their products need no more than the pairs' own precision.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ...memory.kronecker import Factors, multiply
from ...memory.linalg import decomposed, in_float64

# Shares of the mean diagonal that are added to A and B. The first keeps the last factor where the pairs say
# little. The second, in the parameters' own coordinates, bounds its condition. Higher ones are steadier and slower.
TO_LAST, TO_IDENTITY = 3e-4, 1e-6

Pairs = Callable[[], Iterable[Tensor]]  # gives a block's weighted pairs, a few at a time, as (2, any, *shape)


def refit(factors: Factors, pairs: Pairs) -> Factors:
    """Update the factors by one sweep over the axes. The small decompositions run in float64."""
    factors, inverses = (
        list(factors),
        [decomposed(inverse_transpose, in_float64(factor)).to(factor) for factor in factors],
    )
    for axis, factor in enumerate(factors):
        a = b = factor.new_zeros(())
        for s, y in pairs():
            a = a + gram(multiply(factors, y), axis, factor.dim())
            b = b + gram(multiply(inverses, s), axis, factor.dim())
        if a.any() and b.any():  # or the loss does not use the block
            corrected = decomposed(correct, *map(in_float64, (factor, inverses[axis], a, b)))
            factors[axis], inverses[axis] = (part.to(factor).contiguous() for part in corrected)
    return factors


def inverse_transpose(factor: Tensor) -> Tensor:
    return 1 / factor if factor.dim() == 1 else torch.linalg.inv(factor).T


def gram(blocks: Tensor, axis: int, dimensions: int) -> Tensor:
    """Return the Gram matrix along one axis of (any, *shape). For a factor with one dimension, return its diagonal."""
    if dimensions == 1:
        return blocks.square().sum([other for other in range(blocks.dim()) if other != axis + 1])
    rows = blocks.movedim(axis + 1, -1).reshape(-1, blocks.shape[axis + 1])
    return rows.T @ rows


def correct(q: Tensor, inverse: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """U Q, and its inverse transposed."""
    if q.dim() == 1:
        a = a + TO_LAST * a.mean() + TO_IDENTITY * (a * inverse**2).mean() * q**2
        b = b + TO_LAST * b.mean() + TO_IDENTITY * (b * q**2).mean() * inverse**2
        u = (b / a) ** 0.25
        return u * q, inverse / u
    outer, inverse_outer, identity = q @ q.T, inverse @ inverse.T, torch.eye(len(q), dtype=q.dtype, device=q.device)
    a = a + (TO_LAST * a.trace() * identity + TO_IDENTITY * (a * inverse_outer).sum() * outer) / len(q)
    b = b + (TO_LAST * b.trace() * identity + TO_IDENTITY * (b * outer).sum() * inverse_outer) / len(q)
    lower = torch.linalg.cholesky(a)
    values, vectors = torch.linalg.eigh(lower.T @ b @ lower)
    roots = values[:, None] ** 0.25
    u = roots * torch.linalg.solve_triangular(lower.T, vectors, upper=True).T
    return u @ q, (lower @ vectors).T / roots @ inverse
