"""Each contender as a function that minimises a head and reports every loss that it computes."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.optimize
import torch
from heads import Head
from sklearn.linear_model import LogisticRegression
from sklearn.linear_model._linear_loss import LinearModelLoss  # noqa: PLC2701
from threadpoolctl import threadpool_limits
from torch import Tensor

from torch_lgbfgs import LGBFGS

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # it uses TorchScript, and each process would say so
    import torchmin

LIMIT = 5000

# Takes a loss and a function that returns the parameters. It raises to end the run.
Report = Callable[[float, Callable[[], list[Tensor]]], None]
Solver = Callable[[Head, Report], None]


class NotApplicable(Exception):
    pass


def with_optimizer(cls: type, head: Head, report: Report, **options: Any) -> None:
    params = head.start()
    exact = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = cls(params, max_iter=head.max_iter, **exact, **options)

    def closure() -> float:
        loss = head.backward(params)
        report(loss, lambda: params)
        return loss

    for _ in range(LIMIT // head.max_iter):
        optimizer.step(closure)


def split_like(vector: Tensor, params: list[Tensor]) -> list[Tensor]:
    return [piece.view_as(p) for piece, p in zip(vector.split([p.numel() for p in params]), params, strict=True)]


def with_scipy(head: Head, report: Report, pairs: int) -> None:
    params = head.start()

    def function(values: np.ndarray) -> tuple[float, np.ndarray]:
        torch.nn.utils.vector_to_parameters(torch.from_numpy(values).to(head.x), params)
        loss = head.backward(params)
        report(loss, lambda: params)
        return loss, torch.cat([p.grad.flatten() for p in params]).double().numpy()

    start = torch.nn.utils.parameters_to_vector(params).detach().double().numpy()
    options = {"maxfun": LIMIT, "maxiter": LIMIT, "ftol": 0, "gtol": 0, "maxcor": pairs}
    scipy.optimize.minimize(function, start, jac=True, method="L-BFGS-B", options=options)


def with_torchmin(head: Head, report: Report, method: str, scale: float = 1, **options: Any) -> None:
    params = head.start()

    def function(vector: Tensor) -> Tensor:
        loss = sum(head.terms(split_like(vector, params)))
        report(loss.item(), lambda: split_like(vector, params))
        return loss if scale == 1 else scale * loss

    start = torch.nn.utils.parameters_to_vector(params).detach()
    torchmin.minimize(function, start, method=method, max_iter=LIMIT, options={"xtol": 0, **options})


def with_sklearn(head: Head, report: Report, solver: str) -> None:
    rows, width = head.x.shape
    too_large = solver == "newton-cholesky" and rows * (width * head.outputs) ** 2 > 1e12
    if too_large or head.loss not in ("softmax", "logistic"):
        raise NotApplicable
    model = LogisticRegression(
        C=1 / (head.l2 * rows), fit_intercept=head.loss != "logistic", solver=solver, tol=0, max_iter=LIMIT
    )

    def params_of(coef: np.ndarray) -> list[Tensor]:
        if head.loss == "logistic":
            return [torch.tensor(coef)]
        matrix = torch.tensor(coef.reshape((head.outputs, -1), order="F"))
        return [matrix[:, :-1], matrix[:, -1]]

    # scikit-learn has no callback for these solvers, so its loss is watched as the closures are.
    def watched(name: str) -> Any:
        original = getattr(LinearModelLoss, name)

        def method(self: LinearModelLoss, coef: np.ndarray, *args: Any, **kwargs: Any) -> Any:
            value = original(self, coef, *args, **kwargs)
            report(float(value if name == "loss" else value[0]), lambda: params_of(coef))
            return value

        return mock.patch.object(LinearModelLoss, name, method)

    with watched("loss"), watched("loss_gradient"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(head.x.numpy(), head.y.numpy())


# Each name lists the settings that it may try. Its best is the one reported.
SOLVERS: dict[str, list[Solver]] = {
    "LGBFGS": [partial(with_optimizer, LGBFGS)],
    "LGBFGS, no greedy pairs": [partial(with_optimizer, LGBFGS, greedy_size=0)],
    "torch, history 100": [partial(with_optimizer, torch.optim.LBFGS)],
    "torch, history 10": [partial(with_optimizer, torch.optim.LBFGS, history_size=10)],
    "SciPy L-BFGS-B": [partial(with_scipy, pairs=pairs) for pairs in (10, 40)],
    "torchmin L-BFGS": [partial(with_torchmin, method="l-bfgs", gtol=0, gtd_tol=0, history_size=h) for h in (10, 100)],
    # Its inner loop stops at a fixed curvature, which a mean loss in float32 soon falls below.
    "torchmin Newton-CG": [partial(with_torchmin, method="newton-cg", scale=scale) for scale in (1, 1e5)],
    **{f"sklearn {name}": [partial(with_sklearn, solver=name)] for name in ("lbfgs", "newton-cg", "newton-cholesky")},
}


def limit_threads(name: str) -> None:
    """SciPy's own thread pool would spin on the cores that the closure needs."""
    if name.startswith("SciPy"):
        threadpool_limits({"libscipy_openblas": 1, "libopenblas": 1})
