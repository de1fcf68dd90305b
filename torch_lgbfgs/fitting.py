"""One call that runs a fit to its end."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor
from torch.nn import ParameterDict
from torch.optim.optimizer import ParamsT

from .objective.closure import as_number
from .optimizer import LGBFGS
from .result import ConvergenceWarning, Result, StopReason

Params = Tensor | ParamsT | Mapping[str, Tensor]
MAX_ITER = 10_000  # more wait longer for a fit that has no minimum
OF_GROUPS = {"lr", "weight_decay", "bounds", "l1_penalty"}  # a group's own value of these outranks an option
MORE = "Raise max_iter, or call it again to go on from here. If the loss falls without end, add bounds or a penalty"
ADVICE = {
    StopReason.MAX_ITER: MORE,
    StopReason.MAX_EVAL: MORE.replace("max_iter", "max_iter and any max_eval"),
    StopReason.CALLBACK: "Call it again to go on from here",
    StopReason.LINE_SEARCH_FAILED: "Check that the loss is smooth, is the same on every call, and detaches nothing",
    StopReason.NON_FINITE: "Give bounds that keep the parameters where the loss is defined",
    StopReason.NON_POSITIVE_CURVATURE: "Use the default method, or add weight_decay",
    StopReason.NO_PARAMETERS: "Set requires_grad on the parameters to fit",
    StopReason.NO_EVIDENCE: "Some parameter has no effect here. Start nearer to the data, bound it, or leave it out",
    StopReason.SOME_FITS_STALLED: "Result.converged_rows says which. Give those other starts or bounds",
}


def minimize(loss: Callable[[], Tensor], params: Params, **options: Any) -> Result:
    """Run `LGBFGS` until it converges, and leave the answer in the parameters.

    Example:
        >>> import torch
        >>> p = torch.zeros(2, requires_grad=True)
        >>> minimize(lambda: (p - 3).cosh().sum(), [p]).converged
        True

    Args:
        loss: returns a scalar, and calls no `backward`.
        params: tensors, a dict of them by name, or groups of them.
        options: those of `LGBFGS`, but `max_iter` is 10,000 unless it is given.

    Warns:
        ConvergenceWarning: if it did not converge. The message says why, and what to try.
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function that returns the loss, and not a {type(loss).__name__}")
    groups = own_groups(params, without={"max_iter", "max_eval", *options} - OF_GROUPS)
    options.setdefault("max_iter", MAX_ITER)
    optimizer = LGBFGS(groups, **options)

    def closure() -> Tensor:
        value = loss()
        as_number(value)  # for its errors, which are clearer than those of backward
        value.backward()
        return value

    optimizer.step(closure)
    result = optimizer.result
    assert result is not None and result.stop_reason is not None
    if not result.converged:
        reason = f"{result.stop_reason.value}, with a loss of {result.loss:.6g} after {result.closure_calls} calls"
        warnings.warn(f"The fit has not converged: {reason}. {ADVICE[result.stop_reason]}.", ConvergenceWarning, 2)
    return result


def own_groups(params: Params, without: set[str]) -> list[Any]:
    """Copy the groups, since an optimizer writes its options into them. A generator becomes a list."""
    given: list[Any] = [params] if isinstance(params, Tensor) else list(pairs_of(params))
    for group in given:
        if isinstance(group, dict) and isinstance(group.get("params"), Iterator):
            group["params"] = list(group["params"])
    copy = lambda group: {
        key: pairs_of(group[key]) if key == "params" else group[key] for key in group.keys() - without
    }
    return [copy(each) if isinstance(each, dict) else each for each in given]


def pairs_of(params: Any) -> Any:
    """Turn a dict of named tensors into the pairs that an optimizer takes."""
    return list(params.items()) if isinstance(params, Mapping | ParameterDict) else params
