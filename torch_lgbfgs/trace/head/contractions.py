"""The operations that contract two tensors, each put in the one form of `einsum`: a label for every axis."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

Axes = tuple[Hashable, ...]


class Contraction(NamedTuple):
    """scale · einsum(left, right) + addend. Whole numbers label the axes that broadcast."""

    left: Tensor
    right: Tensor
    left_axes: Axes
    right_axes: Axes
    result_axes: Axes
    addend: Tensor | None = None
    scale: float = 1


def leading(count: int) -> Axes:
    return tuple(range(-count, 0))


def matmul(input: Tensor, other: Tensor) -> Contraction:
    row, column = ("i",) * (input.dim() > 1), ("j",) * (other.dim() > 1)
    left, right = leading(input.dim() - 2), leading(other.dim() - 2)
    result = (*max(left, right, key=len), *row, *column)
    return Contraction(input, other, (*left, *row, "k"), (*right, "k", *column), result)


def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Contraction:
    rows, output = leading(input.dim() - 1), ("j",) * (weight.dim() - 1)
    return Contraction(input, weight, (*rows, "k"), (*output, "k"), rows + output, bias)


def added(addend: Tensor, left: Tensor, right: Tensor, beta: float, alpha: float) -> Contraction | None:
    return matmul(left, right)._replace(addend=addend, scale=alpha) if beta == 1 else None


def pointwise(
    input: Tensor, weight: Tensor, bias: Tensor | None = None, stride: Any = 1, padding: Any = 0, *_: Any, **__: Any
) -> Contraction | None:
    """A convolution whose kernel is one pixel, with one group."""
    pixels = leading(weight.dim() - 2)
    batch = ("n",) * (input.dim() - len(pixels) - 1)
    is_padded = not isinstance(padding, str) and any(spread(padding, len(pixels)))
    if is_padded or weight.shape[2:].numel() > 1 or weight.shape[1] != input.shape[len(batch)]:
        return None
    steps = [1] * (len(batch) + 1) + spread(stride, len(pixels))
    input = input[tuple(slice(None, None, step) for step in steps)]
    bias = None if bias is None else bias.view(-1, *[1] * len(pixels))
    return Contraction(input, weight, (*batch, "k", *pixels), ("j", "k", *pixels), (*batch, "j", *pixels), bias)


def spread(value: int | Sequence[int], count: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * (count // len(values))


def einsum(equation: str, *operands: Any) -> Contraction:
    left, right = operands[0] if len(operands) == 1 else operands
    given, arrow, wanted = equation.replace(" ", "").partition("->")

    def axes(letters: str, count: int) -> Axes:
        before, _, after = letters.partition("...")
        return (*before, *leading(count - len(before + after)), *after)

    first, second = (axes(letters, t.dim()) for letters, t in zip(given.split(","), (left, right), strict=True))
    if not arrow:
        wanted = "..." + "".join(sorted(letter for letter in given if letter.isalpha() and given.count(letter) == 1))
    broadcast = len({axis for axis in first + second if isinstance(axis, int)}) * ("..." in wanted)
    return Contraction(left, right, first, second, axes(wanted, broadcast + len(wanted.replace("...", ""))))


def tensordot(a: Tensor, b: Tensor, dims: Any = 2, out: None = None) -> Contraction:
    dims = dims.tolist() if isinstance(dims, Tensor) else dims
    pairs = (range(-dims, 0), range(dims)) if isinstance(dims, int) else dims
    left, right = [f"a{axis}" for axis in range(a.dim())], [f"b{axis}" for axis in range(b.dim())]
    for first, second in zip(*pairs, strict=True):
        right[second] = left[first]
    return Contraction(a, b, tuple(left), tuple(right), tuple(x for x in left + right if (left + right).count(x) == 1))


def summed_product(x: Tensor, y: Tensor, dim: int | Sequence[int] = -1, keepdim: bool = False) -> Contraction:
    """(x * y).sum(dim)"""
    every = leading(max(x.dim(), y.dim()))
    summed = {every[axis] for axis in ([dim] if isinstance(dim, int) else dim)}
    result = tuple(f"kept{axis}" if axis in summed else axis for axis in every if keepdim or axis not in summed)
    return Contraction(x, y, leading(x.dim()), leading(y.dim()), result)


# By torch's name for the operation. Each entry takes torch's arguments.
CONTRACTIONS: dict[str, Callable[..., Contraction | None]] = {
    "linear": linear,
    "matmul": matmul,
    "linalg_matmul": matmul,
    "mm": lambda input, mat2: matmul(input, mat2),
    "bmm": lambda input, mat2: matmul(input, mat2),
    "mv": lambda input, vec: matmul(input, vec),
    "_sparse_mm": lambda sparse, dense: matmul(sparse, dense),
    "addmm": lambda input, mat1, mat2, beta=1, alpha=1: added(input, mat1, mat2, beta, alpha),
    "_sparse_addmm": lambda input, mat1, mat2, beta=1, alpha=1: added(input, mat1, mat2, beta, alpha),
    "addmv": lambda input, mat, vec, beta=1, alpha=1: added(input, mat, vec, beta, alpha),
    "baddbmm": lambda input, batch1, batch2, beta=1, alpha=1: added(input, batch1, batch2, beta, alpha),
    "einsum": einsum,
    "tensordot": tensordot,
    "inner": lambda input, other: tensordot(input, other, ([-1], [-1])),
    "linalg_vecdot": summed_product,
    "conv1d": pointwise,
    "conv2d": pointwise,
    "conv3d": pointwise,
}


def match(form: Callable[..., Contraction | None], args: Sequence[Any], kwargs: dict[str, Any]) -> Contraction | None:
    """Return the contraction that a call computes, or None for an unknown form, such as `einsum` of three tensors."""
    try:
        return form(*args, **kwargs)
    except (TypeError, ValueError, IndexError, AttributeError):
        return None
