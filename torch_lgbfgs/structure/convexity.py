"""Signs in a loss's graph that it is not convex or has poles, however it curves at the point where it is seen."""

from collections.abc import Collection
from typing import Any, NamedTuple

from torch import Tensor

from .calls import nodes_from
from .nodes import is_linear, kind_of, saved

SQUASHES = ("SigmoidBackward", "SoftmaxBackward", "TanhBackward")
LOGS = ("Log", "Xlog", "SpecialXlog", "SpecialEntr", "BinaryCrossEntropy")
BOUNDED = {  # nodes whose second derivatives are bounded
    "BinaryCrossEntropyWithLogitsBackward", "DotBackward", "HuberLossBackward", "LogSigmoidBackward",
    "LogSoftmaxBackward", "MseLossBackward", "MulBackward", "NllLossBackward", "SoftplusBackward",
}  # fmt: skip


class Signs(NamedTuple):
    saturates: bool  # probabilities reach the loss through no logarithm, so it levels off on both sides
    takes_least: bool  # of two variables: a concave kink, which no Hessian shows
    multiplies: bool  # two different variables, such as logits and a temperature
    may_have_poles: bool  # as √u has at 0: some operation is not known to have bounded curvature


def signs_in(loss: Tensor, logits: Collection[Any]) -> Signs:
    """What lies under the nodes of the `logits` makes the features, and does not count."""
    names, binary, may_have_poles = set(), set(), False
    for node in nodes_from([loss.grad_fn], lambda node: node not in logits):
        if node in logits:
            continue
        names.add(name := node.name())
        may_have_poles = may_have_poles or not has_bounded_curvature(node)
        if len({edge for edge in node.next_functions if edge[0] is not None}) > 1:
            binary.add(name)
    has = lambda found, starts: any(name.startswith(starts) for name in found)
    saturates = has(names, SQUASHES) and not has(names, LOGS)
    return Signs(saturates, has(binary, "MinimumBackward"), has(binary, ("MulBackward", "DivBackward")), may_have_poles)


def has_bounded_curvature(node: Any) -> bool:
    kind = kind_of(node)
    is_square = node.name() == "PowBackward0" and saved(node, "exponent") == 2
    return kind in BOUNDED or is_square or is_linear(node)
