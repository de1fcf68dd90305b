"""Recognising the product of constant features and a view of a parameter."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..objective.flat import FlatParameters

NOT_LINEAR = "the model is not one linear head on constant features"
# The names of each product's arguments, in order.
PRODUCTS = {
    "linear": ("input", "weight", "bias"),
    "matmul": ("input", "other"),
    "mm": ("input", "mat2"),
    "mv": ("input", "vec"),
    "addmm": ("input", "mat1", "mat2"),
    "addmv": ("input", "mat", "vec"),
}


class View(NamedTuple):
    """Entries of a parameter, as `as_strided` would select them."""

    number: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int

    def positions(self, flat: FlatParameters) -> Tensor:
        """Where each entry lies in the flat vector."""
        p = flat.params[self.number]
        positions = torch.arange(*flat.offsets[self.number : self.number + 2], device=flat.device)
        if not p.is_contiguous():
            laid_out = torch.empty_strided(p.shape, p.stride(), dtype=positions.dtype, device=flat.device)
            positions = laid_out.copy_(positions.view(p.shape))
        return positions.as_strided(self.shape, self.strides, self.offset)


class Product(NamedTuple):
    features: Tensor  # (…, width)
    weight: Tensor  # (outputs, width)
    operand: Tensor  # the argument that `weight` is a view of
    addend: Tensor | None
    outputs_first: bool  # the result is (outputs, rows)
    scale: float  # of the product


def match_product(
    name: str, args: Sequence[Any], kwargs: dict[str, Any], is_weight: Callable[[Tensor], bool]
) -> Product | None:
    """Take a call apart if it multiplies a parameter by a matrix that is not one."""
    names = PRODUCTS[name]
    values = [*args, *(kwargs.get(key) for key in names[len(args) :])]
    if name.startswith("add"):
        addend, left, right = values[:3]
    else:
        left, right, addend = [*values, None][:3]
    if not (isinstance(left, Tensor) and isinstance(right, Tensor)) or is_weight(left) == is_weight(right):
        return None
    operand, features = (right, left) if is_weight(right) else (left, right)
    if features.dim() < 2 or operand.dim() > 2 or operand.dim() == 0 or (operand is left and features.dim() > 2):
        return None
    # Write the product as rows · columnsᵀ; `linear` is in that form already.
    turned = right if name == "linear" or right.dim() == 1 else right.mT
    weight, features = (turned, left) if operand is right else (left, turned)
    if kwargs.get("beta", 1) != 1:
        addend = None
    return Product(features, torch.atleast_2d(weight), operand, addend, operand is left, kwargs.get("alpha", 1))
