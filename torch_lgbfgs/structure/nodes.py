"""What the nodes of an autograd graph have saved. No other file reads those fields.

torch's notes on autograd describe the `_saved_` attributes, but do not fix their names. `FIELDS` lists all that we
read by name, and a test reads each.
"""

from functools import cache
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


@cache
def saved_names(kind: Any) -> list[str]:
    """The operand comes first."""
    return sorted((name for name in dir(kind) if name.startswith("_saved_")), key=lambda name: name != "_saved_self")


def saved_variables(node: Any) -> tuple[list[Tensor], list[Tensor]]:
    """Return the inputs, and the results, that the node's derivative reads and that depend on a leaf."""
    values = [getattr(node, name) for name in saved_names(node.__class__)]
    variables = [value for value in values if isinstance(value, Tensor) and value.requires_grad]
    results = [each for each in variables if each.grad_fn is node]
    return [each for each in variables if each.grad_fn is not node], results


def is_linear(node: Any) -> bool:
    """A linear node's derivative reads no variable."""
    return not any(saved_variables(node))


def target_of(node: Any) -> Tensor | None:
    """Return the numbers with which one of torch's losses compares its input, if the node is one."""
    target = getattr(node, "_saved_target", None)
    return target if target is not None and target.is_floating_point() else None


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
