"""The tracer that keeps the graph of a call, for the Jacobians and the Hessians that are read from it later."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..objective.attempts import NoCurvature
from ..objective.objective import Objective
from .calls import Function
from .nodes import kind_of, nodes_under
from .passes import free_buffers
from .sums import Sum, sum_in
from .tracer import NO_PASS, Tracer

SMALL_GRAPH = 2**15  # entries, which are not worth a pass to free them; more let a kept loss hold more

Place = tuple[int, str]  # of a node: its number in a walk through the graph, and its kind


class GraphTracer(Tracer):
    """A tracer that keeps the graph. It runs on copies of the parameters, so the graph outlasts their next move.

    With `keeps_sums` it also keeps the operands of sums and means, which autograd does not.
    """

    def __init__(
        self, objective: Objective, *, exact: bool = False, watches_gradient: bool = False, keeps_sums: bool = False
    ) -> None:
        super().__init__(objective, exact)
        self.watches_gradient, self.keeps_sums = watches_gradient, keeps_sums
        self.losses: list[Tensor] = []  # on which the closure has called backward
        self.sums: dict[Any, Sum] = {}  # by node

    def stand_in(self, number: int) -> Tensor:
        return self.flat.params[number].clone()

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if self.keeps_sums and (found := sum_in(func, name, args, kwargs, result)):
            self.sums[result.grad_fn] = found
        return result

    def before_backward(self, loss: Tensor) -> None:
        self.losses.append(loss)

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs | {"retain_graph": True})

    def let_go(self) -> None:
        """Free the graph's buffers, which a loss that the user keeps would otherwise hold."""
        if self.losses and self.stand_ins and self.objective.structure.held > SMALL_GRAPH:
            with self.hooks.probing():
                free_buffers(self.losses, list(self.stand_ins.values()))
        self.losses, self.sums = [], {}

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Enter this context for our own passes over the graph."""
        with self.hooks.probing(), torch.autocast(self.flat.device.type, enabled=False):
            yield

    def inputs(self) -> list[Tensor]:
        """Return what stands for each parameter in the graph. Under vmap, that is the parameter itself.

        One that is not used is detached. Raises NoCurvature unless there is a graph.
        """
        self.require_traced()
        if not self.losses:
            raise NoCurvature(NO_PASS)
        copying = {copy.grad_fn for copy in self.stand_ins.values()}
        edges = (edge for node in nodes_under(self.losses) if node not in copying for edge in node.next_functions)
        direct = {id(getattr(parent, "variable", None)) for parent, _ in edges}
        return [p if id(p) in direct else self.stand_ins.get(id(p), p.detach()) for p in self.flat.params]

    def places_of(self, nodes: Sequence[Any]) -> list[Place]:
        numbers = {node: number for number, node in enumerate(nodes_under(self.losses))}
        return [(numbers[node], kind_of(node)) for node in nodes]

    def nodes_at(self, places: Sequence[Place]) -> list[Any] | None:
        """Return the nodes that stand where some did in another call, or None if the two graphs differ."""
        nodes = [] if self.untraceable else list(nodes_under(self.losses))
        is_alike = all(number < len(nodes) and kind_of(nodes[number]) == kind for number, kind in places)
        return [nodes[number] for number, _ in places] if is_alike else None
