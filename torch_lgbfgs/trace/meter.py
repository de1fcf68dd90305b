"""Counting the work of a call of the closure, forward and backward, from the operations that a tracer sees."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..work import Work
from .calls import shares_storage, tensors_in
from .nodes import kinds, nodes_under

KEY = "torch_lgbfgs.work"  # in a node's metadata, so that the count keeps no graph alive

# Operations by torch's names, without "linalg_" and outer underscores. One that is in no set is of no known kind.
ADDED_PRODUCTS = kinds("addmm addmv baddbmm sparse_addmm")
CONVOLUTIONS = kinds("conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d")
ATTENTION = "scaled_dot_product_attention"
PRODUCTS = kinds("linear matmul mm bmm mv sparse_mm einsum tensordot inner solve_triangular", ADDED_PRODUCTS)
DECOMPOSITIONS = kinds(
    """cholesky cholesky_ex cholesky_inverse det inv inv_ex inverse logdet lu_factor slogdet solve solve_ex qr lstsq
    eigh eigvalsh matrix_exp pinv svd svdvals"""
)
ELEMENTARY = kinds(  # these take an exponential and a logarithm
    """softmax log_softmax logsumexp cross_entropy binary_cross_entropy binary_cross_entropy_with_logits softplus
    log_sigmoid poisson_nll_loss"""
)
# These take a few passes over their operands, as do those that torch tags as pointwise.
PASSES = kinds(
    """sum nansum mean nanmean cumsum prod var std norm vector_norm normalize layer_norm batch_norm max min amax amin
    cat concat stack hstack vstack getitem setitem index_select index_add gather scatter scatter_add embedding diff dot
    vecdot pad roll flip repeat repeat_interleave diag diag_embed tril triu reshape flatten contiguous clone to float
    double rsub rpow rdiv square dropout avg_pool1d avg_pool2d max_pool1d max_pool2d mse_loss l1_loss huber_loss
    smooth_l1_loss nll_loss gaussian_nll_loss""",
    ELEMENTARY,
)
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

    def count(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        first = next(tensors_in(result if isinstance(result, tuple) else [result], {}), None)
        inputs = list(tensors_in(args, kwargs))
        if first is None or not inputs or any(each.is_nested for each in inputs):
            return
        if name == "grad" and kwargs.get("create_graph"):  # the closure differentiates its own graph
            nodes = nodes_under(list(tensors_in(args[:1], {})))
            self._add(sum((node.metadata[KEY] for node in nodes if KEY in node.metadata), Work()) * DERIVATIVE, first)
        elif first.requires_grad and torch.is_grad_enabled():
            self.held += sum(tensor.numel() for tensor in inputs)
            if name in CONVOLUTIONS:  # it unfolds its input
                self.held += first.numel() // len(inputs[1]) * inputs[1].shape[1:].numel()
            self._add(work_of(name, inputs, first), first)
        else:
            self.others += work_of(name, inputs, first)

    def _add(self, work: Work, result: Tensor) -> None:
        self.graph += work
        node: Any = result.grad_fn
        if node is not None:
            node.metadata[KEY] = work + node.metadata[KEY] if KEY in node.metadata else work


def work_of(name: str, inputs: list[Tensor], result: Tensor) -> Work:
    """Return the work of one operation, with its share of the backward pass if it has one."""
    gradients = result.requires_grad * sum(tensor.requires_grad for tensor in inputs)
    operations, written = 1 + 2 * min(gradients, 2), result.numel()
    if shares_storage(result, inputs[0]) and not name.endswith("_"):  # the gradient of a slice is as large as the whole
        return Work(operations, CACHED * inputs[0].numel() * (gradients and written < inputs[0].numel()))
    name = name.removeprefix("linalg_").strip("_")
    if len(inputs) > 1 and (name in PRODUCTS or name in CONVOLUTIONS or name == ATTENTION):
        overhead = Work(2 * operations, unknown=UNBATCHED * (name in CONVOLUTIONS))
        return product_work(name, inputs[-2:] if name in ADDED_PRODUCTS else inputs[:2], result) + overhead
    read = sum(tensor.numel() for tensor in inputs)
    passes = CACHED * (ELEMENTARY_PASSES if name in ELEMENTARY else 1)
    work = Work(operations, passes * (read + written) * (1 + 1.5 * min(gradients, 2)))
    largest = max(inputs, key=Tensor.numel)
    cube = largest.numel() * min(largest.shape[-2:]) if largest.dim() > 1 else 0
    if name in DECOMPOSITIONS:
        return work + Work(4 * operations, decompositions=cube * (2 if gradients else 1 / 2))
    return work if name in PASSES or is_pointwise(name) else work + Work(unknown=cube)


def product_work(name: str, factors: list[Tensor], result: Tensor) -> Work:
    """Return the work of a product. Each factor that needs a gradient adds one more product of the same size."""
    (left, right), written = factors, result.numel()
    products = 1 + result.requires_grad * (left.requires_grad + right.requires_grad)
    if sparse := next(filter(None, map(nonzeros, factors)), 0):
        width = min(result.shape) if result.dim() > 1 else 1
        return Work(entries=sparse * (SPARSE_PASSES * (products - 1) + width) + products * written)
    if name in CONVOLUTIONS:
        inner: float = right.shape[1:].numel()
    elif name == ATTENTION:  # each query meets each key, and then each value
        inner = 2 * right.shape[-2]
    else:  # (m, k) times (k, n) gives (m, n)
        inner = left.shape[-1] if name == "matmul" else math.sqrt(left.numel() * right.numel() / max(written, 1))
    # A product with a vector streams its matrix. With a few more columns, BLAS packs it first.
    passes = 0.75 if result.squeeze().dim() < 2 else 1.5
    return Work(0, products * (passes * max(left.numel(), right.numel()) + written), products * 2 * written * inner)


def nonzeros(tensor: Tensor) -> int:
    if tensor.layout == torch.strided:
        return 0
    return (tensor.detach().coalesce() if tensor.is_sparse else tensor.detach()).values().numel()


@cache
def is_pointwise(name: str) -> bool:
    packet: Any = getattr(torch.ops.aten, name, None)
    overloads = packet.overloads() if hasattr(packet, "overloads") else []
    return any(torch.Tag.pointwise in getattr(packet, each).tags for each in overloads)
