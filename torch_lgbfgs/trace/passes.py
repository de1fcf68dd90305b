"""Every pass of ours over the closure's graph. Each is charged to a budget before it runs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..budget import Budget
from ..objective.attempts import NoCurvature, first_line
from ..objective.flat import as_real
from ..objective.room import is_out_of_memory
from ..objective.structure import Structure
from ..work import Work

# In the work of the graph, forward and backward: a backward pass, a Hessian-vector product, and the operations of a
# batch of either. `benchmarks/rates.py` holds them against the clock.
BACKWARD, HESSIAN_PRODUCT, BATCH = 0.7, 2.8, 3.5
PRIME = 65521


@dataclass
class Passes:
    budget: Budget = field(default_factory=Budget)
    structure: Structure = Structure()  # a pass is charged for its whole graph, though it may reach only a part

    def gradients(
        self, outputs: Any, inputs: Sequence[Any], create_graph: bool = False, factor: float = BACKWARD
    ) -> Sequence[Any]:
        """Differentiate scalar outputs. An input that they do not reach gets None."""
        self.budget.charge(self._pass * factor)
        return differentiated(outputs, inputs, create_graph=create_graph)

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
        return differentiated(output.sum(), [operand])[0] if output.requires_grad else None

    def work_of(self, count: int, factor: float, width: int = 0) -> Work:
        """Return the work of `Derivative.rows` for so many vectors."""
        work = self._pass * factor * count
        batches = -(-count // self.batch(width))
        return replace(work, operations=BATCH * batches * self._pass.operations) if count > BATCH else work

    def batch(self, width: int) -> int:
        """Return how many vectors of this width a pass takes at a time."""
        return max(1, self.budget.rates.batch // max(self.structure.held // 2, width, 1))

    @cached_property
    def _pass(self) -> Work:
        """An operation of no known kind is taken for a decomposition."""
        work = self.structure.graph
        return replace(work, decompositions=work.decompositions + work.unknown, unknown=0)


@dataclass
class Derivative:
    """The Jacobian J of some outputs by some inputs. Every product with a Jacobian or a Hessian is taken here."""

    passes: Passes
    outputs: Sequence[Tensor]
    inputs: Sequence[Any]  # tensors; `reached` takes edges of the graph too
    factor: float = BACKWARD  # the work of a pass, over that of the graph

    @classmethod
    def second(cls, passes: Passes, losses: Sequence[Tensor], inputs: Sequence[Tensor]) -> "Derivative":
        """Return the Hessian of the losses' sum. Its outputs are the gradients."""
        ones = [torch.ones_like(loss) for loss in losses]
        return cls(passes, cls(passes, losses, inputs).transposed_times(ones, True), inputs, HESSIAN_PRODUCT)

    def reached(self, seeds: Sequence[Tensor | None], create_graph: bool = False) -> list[Tensor | None]:
        """Return Jᵀ times a seed for each output. None stands for zeros, in the seeds and in the result."""
        pairs = zip(self.outputs, seeds, strict=True)
        with torch.enable_grad():
            used = [(a, b.to(a).reshape(a.shape)) for a, b in pairs if b is not None and a.requires_grad]
        if not used:
            return [None] * len(self.inputs)
        total = seeded(*zip(*used, strict=True))
        return self._by_input(self.passes.gradients(total, self._variables, create_graph, self.factor))

    def transposed_times(self, seeds: Sequence[Tensor | None], create_graph: bool = False) -> list[Tensor]:
        pairs = zip(self.reached(seeds, create_graph), self.inputs, strict=True)
        return [torch.zeros_like(like) if part is None else part for part, like in pairs]

    @cached_property
    def transposed(self) -> "Derivative":
        """Jᵀu is linear in u, so its Jacobian by u is Jᵀ."""
        seeds = [output.new_zeros(()).expand(output.shape).requires_grad_() for output in self.outputs]
        return Derivative(self.passes, self.transposed_times(seeds, create_graph=True), seeds, self.factor)

    def times(self, tangents: Sequence[Tensor | None]) -> list[Tensor]:
        return self.transposed.transposed_times(tangents)

    def rows(self, vectors: Tensor) -> Tensor:
        """Return `vectors` @ J, with the entries of all outputs and of all inputs each joined into one real axis."""
        passes, sizes = self.passes, [as_real(each).numel() for each in self.inputs]
        with torch.enable_grad():
            output = torch.cat([as_real(each).flatten().to(vectors) for each in self.outputs])
        if not (output.requires_grad and len(vectors)):
            return vectors.new_zeros(len(vectors), sum(sizes))
        passes.budget.charge(passes.work_of(len(vectors), self.factor, sum(sizes)))

        def joined(gradients: Sequence[Tensor | None], count: int) -> Tensor:
            pairs = zip(self._by_input(gradients), sizes, strict=True)
            parts = [vectors.new_zeros(count, n) if g is None else as_real(g).reshape(count, n) for g, n in pairs]
            return torch.cat([part.to(vectors) for part in parts], 1)

        def of_batch(some: Tensor) -> Tensor:
            return joined(differentiated(output, self._variables, grad_outputs=some, is_grads_batched=True), len(some))

        if len(vectors) > BATCH:
            with suppress(RuntimeError):  # not every operation can be batched
                return torch.cat([of_batch(some) for some in vectors.split(passes.batch(sum(sizes)))])
            passes.budget.charge(Work(passes.structure.graph.operations * self.factor * len(vectors)))
        return torch.cat([joined(differentiated(seeded([output], [v]), self._variables), 1) for v in vectors])

    @cached_property
    def _variables(self) -> list[Any]:
        return [each for each in self.inputs if is_variable(each)]

    def _by_input(self, gradients: Sequence[Tensor | None]) -> list[Tensor | None]:
        found = iter(gradients)
        return [next(found) if is_variable(each) else None for each in self.inputs]


def is_variable(tensor_or_edge: Any) -> bool:
    return getattr(tensor_or_edge, "requires_grad", True)


def differentiated(outputs: Any, inputs: Sequence[Any], **options: Any) -> Sequence[Any]:
    """Turn the error of an operation that autograd cannot differentiate into NoCurvature."""
    try:
        return torch.autograd.grad(outputs, inputs, retain_graph=True, allow_unused=True, **options)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        raise NoCurvature(first_line(error)) from error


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
    numbers = torch.arange(1, min(like.numel(), PRIME) + 1, device=like.device)
    remainders = (numbers * numbers % PRIME * 40503 + numbers) % PRIME
    period = (remainders.float() * (2 / PRIME) - 1).to(like.dtype)
    return period.repeat(1 + like.numel() // PRIME)[: like.numel()].view(like.shape)


def free_buffers(losses: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
    """Free what the closure's own backward pass would have freed, had we not kept its graph."""
    with suppress(RuntimeError):  # they are freed anyway, unless the user keeps a loss
        torch.autograd.grad(seeded(losses, [None] * len(losses)), inputs, allow_unused=True)  # no node computes
