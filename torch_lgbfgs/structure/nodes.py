"""What the nodes of an autograd graph have saved. No other file reads those fields.

torch's notes on autograd describe the `_saved_` attributes, but do not fix their names. `FIELDS` lists all that we
read, and a test reads each.
"""

from typing import Any

from torch import Tensor

FIELDS = {
    "AbsBackward": ("self",),
    "AddBackward": ("alpha",),
    "AddmmBackward": ("mat1", "mat2", "alpha", "beta"),
    "BmmBackward": ("self", "mat2"),
    "DotBackward": ("self", "tensor"),
    "LinalgVectorNormBackward": ("self", "result", "ord", "dim", "keepdim"),
    "MmBackward": ("self", "mat2"),
    "MseLossBackward": ("self", "target", "reduction"),
    "MulBackward": ("self", "other"),
    "PowBackward": ("self", "exponent"),
}
ALIASES = ("AliasBackward", "CloneBackward")
TRANSPOSES = ("TBackward", "TransposeBackward", "PermuteBackward")


def kind_of(node: Any) -> str:
    return node.name().rstrip("0123456789")


def saved(node: Any, field: str) -> Any:
    assert field in FIELDS[kind_of(node)]
    return getattr(node, f"_saved_{field}")


def operands(node: Any) -> list[Tensor]:
    """Return the two factors of a product."""
    return [saved(node, field) for field in FIELDS[kind_of(node)][:2]]


def has_unit_factors(node: Any) -> bool:
    """Tell whether a sum or a product was called with no `alpha` or `beta`."""
    return all(saved(node, field) == 1 for field in FIELDS[kind_of(node)] if field in ("alpha", "beta"))


def reduced_axes(norm: Any) -> list[int]:
    """A node hands out a negative axis as an unsigned number."""
    return [axis - 2**64 * (axis >= 2**63) for axis in saved(norm, "dim")]


def leaf_under(node: Any) -> tuple[Tensor | None, bool]:
    """Return the leaf of which this node's result is a copy, if any; and whether that copy is transposed."""
    is_transposed = False
    while node is not None and (kind := kind_of(node)) in ALIASES + TRANSPOSES:
        is_transposed ^= kind in TRANSPOSES
        node = node.next_functions[0][0]
    return getattr(node, "variable", None), is_transposed
