"""Signs in a loss's graph that it is not convex or has poles, however it curves at the point where it is seen."""

from collections.abc import Collection
from typing import Any, NamedTuple

from torch import Tensor

from ..nodes import BOUNDED, LOGS, SQUASHES, is_linear, kind_of, nodes_from, squares_its_input


class Signs(NamedTuple):
    # Probabilities reach the loss through no logarithm, so that it levels off on both sides. Or it takes the lesser of
    # two variables, which is a concave kink that no Hessian shows.
    is_bent: bool
    multiplies: bool  # two different variables, such as logits and a temperature
    may_have_poles: bool  # as √u has at 0: some operation is not known to have bounded curvature


def signs_in(loss: Tensor, logits: Collection[Any]) -> Signs:
    """What lies under the nodes of the `logits` makes the features, and does not count."""
    nodes = [node for node in nodes_from([loss.grad_fn], lambda node: node not in logits) if node not in logits]
    every = set(map(kind_of, nodes))
    binary = {kind_of(node) for node in nodes if len({edge for edge in node.next_functions if edge[0]}) > 1}
    is_bent = bool(every & SQUASHES and not every & LOGS) or "Minimum" in binary
    is_bounded = all(kind_of(node) in BOUNDED or squares_its_input(node) or is_linear(node) for node in nodes)
    return Signs(is_bent, bool(binary & {"Mul", "Div"}), not is_bounded)
