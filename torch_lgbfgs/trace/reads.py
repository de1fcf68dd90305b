"""Finding the entries of the parameters that a closure does not read, such as those above a `tril`.

Their gradient is 0, as it is on a plateau. Only the graph tells the two apart.
"""

from collections.abc import Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from ..objective.attempts import Failure, attempt, evaluate_in_attempt
from ..objective.objective import Objective
from .graph import GraphTracer
from .nodes import SELECTIONS, kind_of, nodes_under
from .passes import Derivative, Passes


def unread_entries(objective: Objective, x: Tensor) -> Tensor:
    """Return which coordinates reach no operation but a selection or a sum. In doubt, all count as read."""

    def reads() -> Tensor:
        evaluate_in_attempt(objective, x, tracer := GraphTracer(objective))
        derivative = Derivative(Passes(), tracer.losses, tracer.inputs())
        with ExitStack() as hooks, tracer.probing():
            for node in nodes_under(tracer.losses):
                if kind_of(node) not in (*SELECTIONS, "Add") and node.next_functions:
                    hooks.enter_context(node.register_hook(ones_for_gradients))
            return derivative.rows(x.new_ones(1, len(tracer.losses)))[0].abs()

    found = attempt("general", objective, reads)
    return torch.zeros_like(x, dtype=torch.bool) if isinstance(found, Failure) else objective.ranks.mean_(found) == 0


def ones_for_gradients(gradients: Sequence[Tensor | None], _: object) -> tuple[Tensor | None, ...]:
    return tuple(None if gradient is None else torch.ones_like(gradient) for gradient in gradients)
