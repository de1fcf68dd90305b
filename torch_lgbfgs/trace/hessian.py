"""The objective's Hessian at a point, from the graph that was kept of its evaluation."""

import torch
from torch import Tensor

from ..objective.attempts import NoCurvature
from ..objective.objective import Point
from .graph import GraphTracer
from .nodes import lacks_derivative
from .passes import Derivative, Passes


class Hessian:
    """Products with the Hessian of a traced call. The closure's loss is `factor` times the traced one.

    If `coordinates` are given, only the rows and columns of the parameters that hold them are computed.
    """

    def __init__(self, tracer: GraphTracer, passes: Passes, factor: float, coordinates: Tensor | None = None) -> None:
        self._tracer, self._factor, flat = tracer, factor, tracer.flat
        inputs = tracer.inputs()
        if coordinates is not None:
            are_held = flat.zeros().index_fill_(0, coordinates, 1).split_with_sizes(flat.sizes)
            inputs = [each if held.any() else each.detach() for each, held in zip(inputs, are_held, strict=True)]
        with tracer.probing():
            self._derivative = Derivative.second(passes, tracer.losses, inputs)
        if lacks_derivative(self._derivative.outputs):
            raise NoCurvature("an operation can be differentiated only once")

    @classmethod
    def at(cls, tracer: GraphTracer, point: Point, passes: Passes) -> "Hessian":
        """Return the Hessian of the call that the tracer last saw.

        An exact tracer also takes a gradient set by hand.
        """
        tracer.require_traced()
        if tracer.objective.ranks.any(bool(tracer.losses)):
            return cls(tracer, passes, tracer.delivered_factor(point))
        if tracer.exact and getattr(returned := tracer.objective.closure.returned, "requires_grad", False):
            tracer.losses = [returned]
        return cls(tracer, passes, 1.0)

    def times(self, vectors: Tensor) -> Tensor:
        """Return its product with each row."""
        objective = self._tracer.objective
        with self._tracer.probing():
            products = self._derivative.rows(vectors)
        objective.products += len(vectors)
        return objective.adjust(objective.ranks.mean_(products).mul_(self._factor), vectors)

    def columns(self, coordinates: Tensor) -> Tensor:
        """Return some of its columns, as rows."""
        return self.times(self._tracer.flat.units(coordinates))

    def diagonal(self, coordinates: Tensor) -> Tensor:
        """Return some of its diagonal entries, at one product each, and in O(d) memory."""
        batches = coordinates.split(min(256, self._derivative.passes.batch(self._tracer.flat.size)))
        return torch.cat([self.columns(some).gather(1, some[:, None])[:, 0] for some in batches])
