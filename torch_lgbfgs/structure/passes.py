"""Every pass of ours over the closure's graph. Each is charged to a budget before it runs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..budget import Budget
from ..work import Work

# In the work of the graph, forward and backward: a backward pass, a Hessian-vector product, and the operations of a
# batch of either. `benchmarks/rates.py` holds them against the clock.
BACKWARD, HESSIAN_PRODUCT, BATCH = 0.7, 2.8, 3.5
PRIME = 65521
LEAST_BATCH = 4  # vectors; a smaller batch takes more operations than single passes do


@dataclass
class Passes:
    budget: Budget = field(default_factory=Budget)
    graph: Work = Work()  # a pass is charged for all of it, though it may reach only a part
    held: int = 0  # the entries that the graph reads

    def gradients(
        self, outputs: Any, inputs: Sequence[Any], create_graph: bool = False, factor: float = BACKWARD
    ) -> Sequence[Any]:
        """Differentiate scalar outputs. An input that they do not reach gets None."""
        self.budget.charge(self._surely(self.graph) * factor)
        return torch.autograd.grad(outputs, inputs, retain_graph=True, create_graph=create_graph, allow_unused=True)

    def through(self, node: Any, gradient: Tensor) -> Tensor | None:
        """Pass a gradient through one node, to its first variable. Returns None if it needs more gradients."""
        self.budget.charge(Work(3, 3 * gradient.numel()))
        try:
            found = node(gradient)
        except (RuntimeError, TypeError):
            return None
        pairs = zip(found if isinstance(found, tuple) else [found], node.next_functions, strict=True)
        return next(part for part, (parent, _) in pairs if parent is not None)

    def entrywise(self, output: Tensor, operand: Tensor) -> Tensor | None:
        """Differentiate a few entrywise operations. Returns None if their output is constant."""
        self.budget.charge(Work(6, 6 * output.numel()))
        if not output.requires_grad:
            return None
        return torch.autograd.grad(output.sum(), operand, retain_graph=True, allow_unused=True)[0]

    def work_of(self, count: int, factor: float, width: int = 0) -> Work:
        """Return the work of `products` for so many vectors."""
        if count < LEAST_BATCH:
            return self._surely(self.graph) * factor * count
        batches = -(-count // self._batch(width))
        return replace(self._surely(self.graph) * factor * count, operations=BATCH * batches * self.graph.operations)

    def products(self, output: Tensor, inputs: Sequence[Tensor], vectors: Tensor, factor: float = BACKWARD) -> Tensor:
        """Multiply each row of `vectors` by the Jacobian of a flat output. Its columns are the inputs' entries."""
        sizes = [each.numel() for each in inputs]
        if not (output.requires_grad and len(vectors)):
            return vectors.new_zeros(len(vectors), sum(sizes))
        self.budget.charge(self.work_of(len(vectors), factor, sum(sizes)))

        def joined(gradients: Sequence[Tensor | None], rows: int) -> Tensor:
            parts = zip(gradients, sizes, strict=True)
            return torch.cat(
                [vectors.new_zeros(rows, n) if g is None else g.reshape(rows, n).to(vectors) for g, n in parts], 1
            )

        def of_batch(some: Tensor) -> Tensor:
            options: Any = {"retain_graph": True, "allow_unused": True, "is_grads_batched": True}
            return joined(torch.autograd.grad(output, inputs, some, **options), len(some))

        def of_vector(vector: Tensor) -> Tensor:
            with torch.enable_grad():  # given a vector to weigh its output, autograd would import SymPy
                total = torch.dot(output, vector)
            return joined(torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True), 1)

        if len(vectors) >= LEAST_BATCH:
            with suppress(RuntimeError):  # not every operation can be batched
                return torch.cat([of_batch(some) for some in vectors.split(self._batch(sum(sizes)))])
            self.budget.charge(Work(self.graph.operations * factor * len(vectors)))
        return torch.cat([of_vector(vector) for vector in vectors])

    def _batch(self, width: int) -> int:
        return max(1, self.budget.rates.batch // max(self.held // 2, width, 1))

    @staticmethod
    def _surely(work: Work) -> Work:
        """An operation of no known kind is taken for a decomposition."""
        return replace(work, decompositions=work.decompositions + work.unknown, unknown=0)


class Seeded(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, seeds: Sequence[Tensor | None], *outputs: Tensor) -> Tensor:
        context.seeds = seeds
        return outputs[0].real.new_zeros(())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, *context.seeds


def seeded(outputs: Sequence[Tensor], seeds: Sequence[Tensor | None]) -> Tensor:
    """Return a scalar whose gradients at the outputs are the seeds. Given them itself, autograd would import SymPy."""
    with torch.enable_grad():
        return Seeded.apply(seeds, *outputs)


def patternless(like: Tensor) -> Tensor:
    """Return numbers between −1 and 1, with no pattern that a model could share."""
    numbers = torch.arange(1, like.numel() + 1, device=like.device)
    remainders = (numbers * numbers % PRIME * 40503 + numbers) % PRIME
    return (remainders.float() * (2 / PRIME) - 1).to(like.dtype).view(like.shape)


def free_buffers(losses: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
    """Free what the closure's own backward pass would have freed, had we not kept its graph."""
    with suppress(RuntimeError):  # they are freed anyway, unless the user keeps a loss
        torch.autograd.grad(seeded(losses, [None] * len(losses)), inputs, allow_unused=True)  # no node computes
