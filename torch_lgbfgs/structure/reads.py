"""Finding the entries of the parameters that a closure does not read, such as those above a `tril`.

Their gradient is 0, as it is on a plateau. Only the graph tells the two apart.
"""

from collections.abc import Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from ..objective.objective import Objective
from .attempts import Failure, attempt, evaluate_in_attempt
from .calls import nodes_under
from .graph import GraphTracer
from .nodes import ALIASES, TRANSPOSES, kind_of

# These nodes pick or move entries, whatever their values are. A sum and a copy carry the tracer's shift.
PICKING = "Select Slice Index IndexSelect Gather Embedding Tril Triu Diagonal Unbind Split SplitWithSizes View"
SELECTIONS = {*(f"{name}Backward" for name in (*PICKING.split(), "Add", "ToCopy")), *ALIASES, *TRANSPOSES}


def unread_entries(objective: Objective, x: Tensor) -> Tensor:
    """Return which coordinates reach no operation but a selection. It takes a call. In doubt, all count as read."""

    def reads() -> Tensor:
        tracer = GraphTracer(objective, may_rerun_hooks=False)
        evaluate_in_attempt(objective, x, tracer)
        loss = tracer.loss()
        with ExitStack() as hooks, tracer.hooks.probing():
            for node in nodes_under([loss]):
                if kind_of(node) not in SELECTIONS:
                    hooks.enter_context(node.register_hook(ones_for_gradients))
            return tracer.passes.gradients(loss, [tracer.shift])[0].abs()

    found = attempt("general", objective, reads)
    return torch.zeros_like(x, dtype=torch.bool) if isinstance(found, Failure) else objective.ranks.mean_(found) == 0


def ones_for_gradients(gradients: Sequence[Tensor | None], _: object) -> tuple[Tensor | None, ...]:
    return tuple(None if gradient is None else torch.ones_like(gradient) for gradient in gradients)
