"""The nodes of an autograd graph. No other file reads what one has saved.

torch fixes neither the names of its nodes nor those of their `_saved_` attributes, so a test pins each that we use.
A node's kind is its name without "Backward" and its number.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction


def kinds(names: str, *others: frozenset[str]) -> frozenset[str]:
    return frozenset(names.split()).union(*others)


FIELDS = {
    "Abs": "self",
    "Add": "alpha",
    "Addmm": "mat1 mat2 alpha beta",
    "Bmm": "self mat2",
    "Dot": "self tensor",
    "LinalgVectorNorm": "self result ord dim keepdim",
    "Mm": "self mat2",
    "MseLoss": "self target reduction",
    "Mul": "self other",
    "Pow": "self exponent",
}
TRANSPOSES = kinds("T Transpose Permute")
COPIES = kinds("Alias Clone", TRANSPOSES)
JOINS = kinds("Cat Stack")
PRODUCTS = kinds("Mul Dot Mm Bmm")
SHIFTS = kinds("Add Sub Rsub Neg Mul Div Alias Clone")  # entry by entry
# These pick or move entries, whatever their values are.
SELECTIONS = kinds("Select Slice Index IndexSelect Gather Embedding Tril Triu Diagonal Unbind Split", COPIES)
SELECTIONS |= kinds("SplitWithSizes View ToCopy")
# These are linear, at least near the point, unless their derivative reads a variable. Any other node may not be.
LINEAR = kinds(
    """AccumulateGrad Sum Mean Trace Cumsum Expand Repeat Squeeze Unsqueeze UnsafeView AsStrided Unfold
    Flip Roll Rot90 ConstantPadNd DiagEmbed BlockDiag Where MaskedFill IndexPut IndexAdd IndexCopy IndexFill Scatter
    ScatterAdd Lerp Addmm Addmv Mv Baddbmm SparseAddmm Conj ViewAsReal ViewAsComplex FftC2C FftC2R Deg2Rad
    Rad2Deg Remainder Fmod Sign Floor Ceil Round Max Min Sort Topk UpsampleLinear1D UpsampleBilinear2D
    UpsampleBicubic2D UpsampleNearest1D UpsampleNearest2D""",
    SELECTIONS,
    JOINS,
    PRODUCTS,
    SHIFTS,
)
BOUNDED = kinds("BinaryCrossEntropyWithLogits Dot HuberLoss LogSigmoid LogSoftmax MseLoss Mul NllLoss Softplus")
SQUASHES = kinds("Sigmoid Softmax Tanh")
LOGS = kinds(
    """Log Log1P Log2 Log10 Logit LogSigmoid LogSoftmax Logsumexp Logcumsumexp Logaddexp Xlogy SpecialXlog1Py
    SpecialEntr BinaryCrossEntropy BinaryCrossEntropyWithLogits"""
)


def kind_of(node: Any) -> str:
    return kind_named(node.name())


@cache
def kind_named(name: str) -> str:
    return name.removeprefix("torch::autograd::").rstrip("0123456789").removesuffix("Backward")


def nodes_under(tensors: Sequence[Tensor]) -> Iterator[Any]:
    """Yield each node of the tensors' autograd graph, once."""
    return nodes_from([tensor.grad_fn for tensor in tensors])


def nodes_from(nodes: Iterable[Any], is_open: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Yield these nodes and those under them, once each. The walk passes only through nodes that are open."""
    seen = set()
    waiting = list(nodes)
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            yield node
            seen.add(node)
            if is_open is None or is_open(node):
                waiting.extend(parent for parent, _ in node.next_functions)


def leaves_under(tensor: Tensor) -> Iterator[Tensor]:
    return (node.variable for node in nodes_under([tensor]) if kind_of(node) == "AccumulateGrad")


def has_custom_function(nodes: Iterable[Any]) -> bool:
    return any(isinstance(node, BackwardCFunction) for node in nodes)


def lacks_derivative(gradients: Sequence[Tensor]) -> bool:
    """Return whether a node stands for a missing second derivative. Autograd would skip it in silence."""
    return "Error" in map(kind_of, nodes_under(gradients))


def saved(node: Any, field: str) -> Any:
    assert field in FIELDS[kind_of(node)]
    return getattr(node, f"_saved_{field}")


@cache
def saved_names(kind: Any) -> list[str]:
    """Return the names of the tensors that a node has saved, with its operand first."""
    return sorted((name for name in dir(kind) if name.startswith("_saved_")), key=lambda name: name != "_saved_self")


def saved_variables(node: Any) -> tuple[list[Tensor], list[Tensor]]:
    """Return the inputs, and the results, that the node's derivative reads and that depend on a leaf."""
    values = [getattr(node, name) for name in saved_names(node.__class__)]
    variables = [value for value in values if isinstance(value, Tensor) and value.requires_grad]
    results = [each for each in variables if each.grad_fn is node]
    return [each for each in variables if each.grad_fn is not node], results


def is_linear(node: Any) -> bool:
    return kind_of(node) in LINEAR and not any(saved_variables(node))


def squares_its_input(node: Any) -> bool:
    is_by_number = kind_of(node) == "Pow" and isinstance(saved(node, "exponent"), int | float)
    return is_by_number and saved(node, "exponent") == 2


def target_of(node: Any) -> Tensor | None:
    """Return the numbers with which one of torch's losses compares its input, if the node is one."""
    target = getattr(node, "_saved_target", None)
    return target if target is not None and target.is_floating_point() else None


def operands(node: Any) -> list[Tensor]:
    """Return the two factors of a product."""
    return [saved(node, field) for field in FIELDS[kind_of(node)].split()[:2]]


def has_unit_factors(node: Any) -> bool:
    """Return whether a sum or a product was called with no `alpha` or `beta`."""
    return all(saved(node, field) == 1 for field in ("alpha", "beta") if field in FIELDS[kind_of(node)])


def reduced_axes(norm: Any) -> list[int]:
    """Return the axes that a node sums over. It reports a negative axis as an unsigned number."""
    return [axis - 2**64 * (axis >= 2**63) for axis in saved(norm, "dim")]


def leaf_under(node: Any) -> tuple[Tensor | None, bool]:
    """Return the leaf of which this node's result is a copy, if any; and whether that copy is transposed."""
    is_transposed = False
    while node is not None and (kind := kind_of(node)) in COPIES:
        is_transposed ^= kind in TRANSPOSES
        node = node.next_functions[0][0]
    return getattr(node, "variable", None), is_transposed
