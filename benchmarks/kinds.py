"""Penalised heads of other kinds than one `nn.Linear`, beside torch.optim.LBFGS. Each optimizer stops by itself."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import heads
import labelled
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_lgbfgs import LGBFGS

bce, ce = F.binary_cross_entropy_with_logits, F.cross_entropy


class Kind(NamedTuple):
    shapes: list[tuple[int, ...]]  # of the parameters, which start at zero
    loss: Callable[..., Tensor]
    l2: float = 1e-4


def kinds(x: Tensor, y: Tensor) -> Iterator[tuple[str, Kind]]:
    """The rows must divide by 10, the features by 4, and there are ten classes."""
    width, odd, above = x.shape[1], (y % 2).float(), (y[:, None] > torch.arange(9)).float()
    maps, layers = x.view(-1, 10, width).mT.contiguous(), torch.stack(x.chunk(4, 1))
    sparse, by_time = x.to_sparse(), x[y.argsort(stable=True)]
    yield "einsum", Kind([(10, width)], lambda w: ce(torch.einsum("nd,cd->nc", x, w), y))
    yield "1 × 1 convolution", Kind([(10, width, 1), (10,)], lambda w, b: ce(F.conv1d(maps, w, b), y.view(-1, 10)))
    yield "a batch of four heads", Kind([(4, width // 4, 10)], lambda w: ce((layers @ w).flatten(0, 1), y.repeat(4)))
    yield "two heads", Kind([(width, 10), (width,)], lambda w, v: ce(x @ w, y) + bce(x @ v, odd))
    yield "ordinal", Kind([(width, 1), (9,)], lambda w, cuts: bce(x @ w + cuts, above))
    yield "Cox", Kind([(width,)], lambda w: ((z := by_time @ w).logcumsumexp(0) - z).mean())
    yield "sparse features", Kind([(width, 10)], lambda w: ce(torch.sparse.mm(sparse, w), y))
    focal = lambda losses: ((1 - (-losses).exp()).square() * losses).mean()
    yield "focal loss", Kind([(width, 10)], lambda w: focal(ce(x @ w, y, reduction="none")))
    start = torch.randn(width, 10, generator=torch.Generator().manual_seed(0)) / width**0.5
    units, normed = F.normalize(x), F.layer_norm(x, (width,))
    yield "cosine", Kind([(width, 10)], lambda w: ce(10 * units @ F.normalize(start + w, dim=0), y))
    yield (
        "a learned LayerNorm",
        Kind([(width,), (width,), (width, 10)], lambda g, b, w: ce((normed * (1 + g) + b) @ w, y)),
    )
    many = heads.generated(2 * len(x), 256, 300)
    yield "300 classes", Kind([(300, 256), (300,)], lambda w, b: ce(F.linear(many.x, w, b), many.y), 1e-5)


def run(kind: Kind, optimizer_class: type) -> tuple[float, int, float]:
    """Seconds, calls and the last loss."""
    params = [torch.zeros(shape, requires_grad=True) for shape in kind.shapes]
    loss = lambda: kind.loss(*params) + kind.l2 / 2 * sum(p.square().sum() for p in params)
    optimizer = optimizer_class(params, max_iter=500, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    start = time.perf_counter()
    optimizer.step(closure)
    return time.perf_counter() - start, optimizer.state[params[0]]["func_evals"], loss().item()


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    digits = heads.softmax("digits", labelled.digits(), 0.0)
    run(Kind([(1,)], lambda w: (w - 1).square().sum()), LGBFGS)  # lazy imports are nobody's cost
    print("| head | over torch | calls | torch's calls | loss | torch's loss |\n" + "| --- " * 6 + "|")
    for name, kind in kinds(digits.x, digits.y):
        ours, theirs = run(kind, LGBFGS), run(kind, torch.optim.LBFGS)
        cells = f"{theirs[0] / ours[0]:.1f}x | {ours[1]} | {theirs[1]} | {ours[2]:.6g} | {theirs[2]:.6g}"
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
