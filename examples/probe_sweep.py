"""A sweep over the L2 penalty of a linear probe, with warm starts, on one process or several."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor
from tqdm.auto import tqdm

from torch_lgbfgs import LGBFGS

Chunk = tuple[Tensor, Tensor]


def ranks() -> tuple[int, int]:
    return (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)


def summed(tensor: Tensor) -> Tensor:
    if dist.is_initialized():
        dist.all_reduce(tensor)
    return tensor


class Shard:
    """This rank's share of some rows, in chunks. They stay in memory if they fit in `memory_mib`."""

    def __init__(self, x: np.ndarray, y: np.ndarray, rows: np.ndarray, memory_mib: float, device: torch.device) -> None:
        rank, size = ranks()
        self.x, self.y, self.device = x, y, device
        self.total = len(rows)  # over all ranks
        mine, room = np.sort(rows[rank::size]), max(1, int(memory_mib * 2**20 / (4 * x.shape[1])))
        span = min(room, max(1, 2**26 // x.shape[1]))
        self._rows = [mine[start : start + span] for start in range(0, len(mine), span)]
        self._held = [self._read(some) for some in self._rows] if len(mine) <= room else None

    def _read(self, rows: np.ndarray) -> Chunk:
        x = torch.from_numpy(np.ascontiguousarray(self.x[rows], np.float32))
        return x.to(self.device), torch.from_numpy(self.y[rows]).to(self.device)

    def __iter__(self) -> Iterator[Chunk]:
        return map(self._read, self._rows) if self._held is None else iter(self._held)


class Fit(NamedTuple):
    l2: float
    loss: float
    accuracy: float
    seconds: float
    calls: int
    head: dict[str, Tensor]


@torch.no_grad()
def accuracy(head: torch.nn.Linear, shard: Shard) -> float:
    correct = sum(((head(x).argmax(1) == y).sum() for x, y in shard), torch.tensor(0, device=shard.device))
    return summed(correct).item() / shard.total


def sweep(
    ours: bool,
    train: Shard,
    validation: Shard,
    classes: int,
    penalties: Sequence[float],
    max_iter: int,
    tolerance: float,
) -> list[Fit]:
    """Fit from the strongest penalty to the weakest, each from the last solution."""
    rank, size = ranks()
    head = torch.nn.Linear(train.x.shape[1], classes, device=train.device)
    params = [torch.nn.init.zeros_(p) for p in head.parameters()]
    options = {"max_iter": max_iter, "tolerance_grad": tolerance, "line_search_fn": "strong_wolfe"}
    # One LGBFGS serves the whole sweep: it keeps its curvature until a renewal pays. torch's would
    # pair gradients of different objectives, so it does better afresh for each penalty.
    kept = LGBFGS(params, process_group=dist.group.WORLD if size > 1 else None, **options) if ours else None

    def objective(l2: float) -> Tensor:
        head.zero_grad()
        penalty = l2 / 2 * head.weight.square().sum()
        penalty.backward()
        total = penalty.detach()
        for x, y in train:  # weighted so that the mean over the ranks is the mean over all rows
            loss = F.cross_entropy(head(x), y, reduction="sum") * (size / train.total)
            loss.backward()
            total = total + loss.detach()
        return total

    def fit(l2: float) -> Fit:
        def closure() -> Tensor:
            loss = objective(l2)
            if not ours and size > 1:  # torch's optimizer needs the ranks combined for it
                for tensor in (loss, *(p.grad for p in params)):
                    summed(tensor).div_(size)
            calls.append(l2)
            bar.update()
            return loss

        bar.set_postfix_str(f"l2 {l2:.1e}")
        start = time.perf_counter()
        (kept or torch.optim.LBFGS(params, **options)).step(closure)
        seconds = time.perf_counter() - start
        state = {name: tensor.cpu().clone() for name, tensor in head.state_dict().items()}
        return Fit(
            l2,
            summed(objective(l2)).item() / size,
            accuracy(head, validation),
            seconds,
            calls.count(l2),
            state,
        )

    calls: list[float] = []
    with tqdm(desc="LGBFGS" if ours else "torch.optim.LBFGS", unit=" calls", disable=rank > 0) as bar:
        return [fit(l2) for l2 in sorted(set(penalties), reverse=True)]
