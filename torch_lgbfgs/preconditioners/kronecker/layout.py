"""Which parameters form a block, and what its factors cost."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...objective.structure import Shape
from ...work import Work

ALWAYS_KNOWN, TALL = 128, 16  # an axis is tall beyond this length and this multiple of the others; more risks noise
CORRECTION = 40  # flops for each n³, for all the decompositions and products of a factor's correction, in float64


def block_positions(shapes: Sequence[Shape], device: torch.device) -> list[Tensor]:
    """For each block, its entries' places in the flat vector, whose consecutive parts have these shapes.

    A vector that follows a matrix and fits one of its axes is its bias: the weight of a constant input.
    """
    blocks: list[Tensor] = []
    sizes, wants_bias = [math.prod(shape) for shape in shapes], False
    for shape, places in zip(shapes, torch.arange(sum(sizes), device=device).split(sizes), strict=True):
        if wants_bias and len(shape) == 1 and len(places) in blocks[-1].shape:
            axis = 1 if len(places) == len(blocks[-1]) else 0
            blocks[-1], wants_bias = torch.cat([blocks[-1], places.unsqueeze(axis)], axis), False
        else:
            blocks.append(places.view(shape))
            wants_bias = len(shape) == 2
    return blocks


def is_full(length: int, shape: Sequence[int], widest: int) -> bool:
    """Whether an axis gets a full factor. The pairs say too little about the long axis of a tall block."""
    return length <= widest and (length <= ALWAYS_KNOWN or length**2 <= TALL * math.prod(shape))


def entries(shapes: Sequence[Shape], widest: int) -> int:
    return sum(n * n if is_full(n, shape, widest) else n for shape in shapes for n in shape)


def product_work(shape: Shape, widest: int) -> Work:
    """Return the work of multiplying one block by its factors."""
    size = math.prod(shape)
    return Work(0, size * len(shape) / 3, sum(2 * n * size for n in shape if is_full(n, shape, widest)))


def solve_work(shapes: Sequence[Shape], widest: int) -> Work:
    return sum((product_work(shape, widest) * 3 + Work(6 * len(shape)) for shape in shapes), Work())


def fit_work(shapes: Sequence[Shape], widest: int, pairs: int) -> Work:
    """Return the work of a fit: a copy of the pairs, and for each axis their products and a factor's correction."""
    total = Work()
    for shape in shapes:
        total += Work(3 * pairs, 2 * pairs * math.prod(shape) * len(shape))
        total += product_work(shape, widest) * (2 * pairs * (len(shape) + 1))
        total += Work(
            100 * len(shape), decompositions=sum(CORRECTION * n**3 for n in shape if is_full(n, shape, widest))
        )
    return total
