"""Counting the work of a call of the closure, forward and backward, from the operations that a tracer sees."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..work import Work
from .calls import nodes_under, shares_storage, tensors_in

KEY = "torch_lgbfgs.work"  # in a node's metadata, so that the count keeps no graph alive
MATRIX_PRODUCTS = {"linear", "matmul", "mm", "bmm", "mv", "addmm", "addmv", "baddbmm", "_sparse_mm", "_sparse_addmm"}
CONTRACTIONS = {"einsum", "tensordot", "inner"}
# Flops for each n³, for the result and for its gradient.
DECOMPOSITIONS = {
    "cholesky": 1.0, "cholesky_ex": 1.0, "cholesky_inverse": 1.5, "det": 2.0, "inv": 2.0, "inv_ex": 2.0, "inverse": 2.0,
    "logdet": 2.0, "lu_factor": 2.0, "slogdet": 2.0, "solve": 1.0, "solve_ex": 1.0, "qr": 4.0, "lstsq": 4.0,
    "eigh": 10.0, "eigvalsh": 8.0, "matrix_exp": 20.0, "pinv": 20.0, "svd": 20.0, "svdvals": 15.0,
}  # fmt: skip
TRIANGULAR_SOLVES = {"solve_triangular", "cholesky_solve"}
# Names that hold one of these words take a few passes over their operands, as do those that torch tags as pointwise.
PASSES = (
    "sum", "mean", "norm", "max", "min", "cat", "stack", "item", "index", "gather", "scatter", "diff", "dot", "pad",
    "pool", "loss", "entropy", "sigmoid", "softplus", "shape", "flatten", "contiguous", "to", "float", "double", "pow",
    "sub", "div", "diag", "roll", "flip", "repeat", "where", "embedding", "dropout", "var", "std", "prod", "lu",
)  # fmt: skip
ELEMENTARY = ("softmax", "entropy", "logsumexp", "softplus", "logsigmoid", "log_sigmoid", "poisson")  # an exp and a log
# In passes over an entry. Most of an element-wise operation's stay in the cache. torch sorts a sparse matrix to
# multiply by its transpose.
CACHED, ELEMENTARY_PASSES, SPARSE_PASSES = 0.5, 3.0, 100.0
UNBATCHED = 1e7  # flops that a convolution's overhead is worth, which each vector of a batch of passes pays anew
DERIVATIVE = 1.3  # times the work of a graph, for a derivative of it that is differentiated in its turn


class Meter:
    def __init__(self) -> None:
        self.graph = Work()  # of operations that are differentiated
        self.others = Work()
        self.held = 0  # entries that the graph reads

    @property
    def call(self) -> Work:
        return self.graph + self.others

    def count(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        first = next(tensors_in(result if isinstance(result, tuple) else [result], {}), None)
        inputs = list(tensors_in(args, kwargs))
        if first is None or not inputs:
            return
        work = work_of(name.removeprefix("linalg_"), inputs, first)
        if not (first.requires_grad and torch.is_grad_enabled()):
            self.others += work
            return
        self.held += sum(tensor.numel() for tensor in inputs)
        if name.startswith("conv") and len(inputs) > 1:  # it unfolds its input
            self.held += first.numel() // len(inputs[1]) * inputs[1].shape[1:].numel()
        self._add(work, first)

    def count_derivative(self, outputs: Any, results: Sequence[Tensor | None]) -> None:
        """The closure has differentiated `outputs`, and kept the graph of that."""
        nodes = nodes_under(list(tensors_in([outputs], {})))
        if (first := next(tensors_in(results, {}), None)) is not None:
            self._add(sum((node.metadata[KEY] for node in nodes if KEY in node.metadata), Work()) * DERIVATIVE, first)

    def _add(self, work: Work, result: Tensor) -> None:
        self.graph += work
        node: Any = result.grad_fn
        if node is not None:
            node.metadata[KEY] = work + node.metadata[KEY] if KEY in node.metadata else work


def work_at(node: Any) -> Work:
    """Return the work that was counted for the operation that made this node."""
    return node.metadata.get(KEY, Work())


def work_of(name: str, inputs: list[Tensor], result: Tensor) -> Work:
    """Of one operation, with its share of the backward pass if it has one."""
    gradients = result.requires_grad * sum(tensor.requires_grad for tensor in inputs)
    operations, written = 1 + 2 * min(gradients, 2), result.numel()
    if shares_storage(result, inputs[0]) and not name.endswith("_"):  # the gradient of a slice is as large as the whole
        return Work(operations, CACHED * inputs[0].numel() * (gradients and written < inputs[0].numel()))
    if len(inputs) > 1 and (name in MATRIX_PRODUCTS or name in CONTRACTIONS or name.startswith("conv")):
        overhead = Work(2 * operations, unknown=UNBATCHED * name.startswith("conv"))
        return product_work(name, inputs[-2:] if "add" in name else inputs[:2], result) + overhead
    read = sum(tensor.numel() for tensor in inputs)
    passes = CACHED * (ELEMENTARY_PASSES if any(word in name for word in ELEMENTARY) else 1)
    work = Work(operations, passes * (read + written) * (1 + 1.5 * min(gradients, 2)))
    largest = max(inputs, key=Tensor.numel)
    cube = largest.numel() * min(largest.shape[-2:]) if largest.dim() > 1 else 0
    if name in DECOMPOSITIONS:
        return work + Work(4 * operations, decompositions=DECOMPOSITIONS[name] * cube * (1 if gradients else 1 / 3))
    if name in TRIANGULAR_SOLVES:
        return work + Work(decompositions=(1 + gradients) * written * largest.shape[-2])
    return work if takes_passes(name) else work + Work(unknown=cube)


def product_work(name: str, factors: list[Tensor], result: Tensor) -> Work:
    """Each factor that needs a gradient takes one more product of the same size."""
    (left, right), written = factors, result.numel()
    products = 1 + result.requires_grad * (left.requires_grad + right.requires_grad)
    if sparse := next(filter(None, map(nonzeros, factors)), 0):
        width = min(result.shape) if result.dim() > 1 else 1
        return Work(entries=sparse * (SPARSE_PASSES * (products - 1) + width) + products * written)
    if name in CONTRACTIONS:  # (m, k) times (k, n) gives (m, n)
        inner = math.sqrt(left.numel() * right.numel() / max(written, 1))
    else:
        inner = right.shape[1:].numel() if name.startswith("conv") else left.shape[-1]
    # A product with a vector streams its matrix. With a few more columns, BLAS packs it first.
    passes = 0.75 if result.squeeze().dim() < 2 else 1.5
    return Work(0, products * (passes * max(left.numel(), right.numel()) + written), products * 2 * written * inner)


def nonzeros(tensor: Tensor) -> int:
    if tensor.layout == torch.strided:
        return 0
    return (tensor.detach().coalesce() if tensor.is_sparse else tensor.detach()).values().numel()


@cache
def takes_passes(name: str) -> bool:
    packet = getattr(torch.ops.aten, name.strip("_"), None) if name.strip("_") else None
    overloads = packet.overloads() if hasattr(packet, "overloads") else []  # type: ignore[union-attr]
    return any(word in name for word in PASSES) or any(
        torch.Tag.pointwise in getattr(packet, o).tags for o in overloads
    )
