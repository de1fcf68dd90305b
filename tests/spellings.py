"""One small head, with the ways in which people write its logits and its loss."""

from unittest import mock

import torch
import torch.nn.functional as F
from cases import classification, flat, randn
from oracles import hessian

from torch_lgbfgs.objective.closure import Closure
from torch_lgbfgs.objective.flat import FlatParameters
from torch_lgbfgs.objective.objective import Objective
from torch_lgbfgs.objective.ranks import Ranks
from torch_lgbfgs.objective.rounding import Rounding
from torch_lgbfgs.preconditioners.head.preconditioner import HeadPreconditioner
from torch_lgbfgs.preconditioners.head.sums import RowSums
from torch_lgbfgs.preconditioners.preconditioner import Observation, Progress, Setting
from torch_lgbfgs.trace.head.sample import DiagonalSum
from torch_lgbfgs.trace.identify import IdentifyingTracer
from torch_lgbfgs.work import rates_for

X, Y = classification(60, 5, 3)
TARGET = randn(60, 3, seed=5)
SPARSE = X * (randn(60, 5, seed=6) > 0)


def as_maps(*shape):
    return X.view(*shape, 5).movedim(-1, 1).contiguous()


def from_maps(z):
    return z.movedim(1, -1).reshape(60, 3)


def add_in_place(z, b):
    z += b
    return z


# How the logits are written, from the weight (outputs, width) and the bias.
FORMS = {
    "linear": lambda w, b: F.linear(X, w, b),
    "keywords": lambda w, b: F.linear(input=X, weight=w, bias=b),
    "x @ W.T": lambda w, b: X @ w.T + b,
    "b + mm": lambda w, b: b + torch.mm(X, w.t()),
    "+=": lambda w, b: add_in_place(X.mm(w.T), b),
    "addmm": lambda w, b: torch.addmm(b, X, w.T),
    "W @ x.T": lambda w, b: (w @ X.T + b[:, None]).T,
    "x @ W": lambda w, b: X @ w.view(5, -1) + b,
    "batched": lambda w, b: F.linear(X.view(6, 10, 5), w, b).flatten(0, 1),
    "temperature": lambda w, b: F.linear(X, w, b) / 2,
    "(W @ x.T).T - b": lambda w, b: (w @ X.T).T - b,
    "alpha": lambda w, b: torch.addmm(b, X, w.T, alpha=0.5),
    "einsum": lambda w, b: torch.einsum("nd,cd->nc", X, w) + b,
    "einsum, implicit": lambda w, b: torch.einsum("cd, ad", [w, X]) + b,
    "einsum, ellipsis": lambda w, b: (
        (torch.einsum("...d,cd->c...", X.view(6, 10, 5), w) + b[:, None, None]).flatten(1).T
    ),
    "tensordot": lambda w, b: torch.tensordot(X, w, ([1], [1])) + b,
    "tensordot, two axes": lambda w, b: torch.tensordot(X[:, None], w.T[None]) + b,
    "inner": lambda w, b: torch.inner(X, w) + b,
    "(x * w).sum": lambda w, b: (X[:, None] * w).sum(-1) + b,
    "vecdot": lambda w, b: torch.linalg.vecdot(w, X[:, None]) + b,
    "bmm, expanded": lambda w, b: torch.bmm(X.view(6, 10, 5), w.T.expand(6, 5, 3)).flatten(0, 1) + b,
    "baddbmm": lambda w, b: torch.baddbmm(b, X[None], w.T[None])[0],
    "broadcast matmul": lambda w, b: (w @ X[:, :, None])[..., 0] + b,
    "conv1d": lambda w, b: F.conv1d(X.T, w[..., None], b).T,
    "conv2d": lambda w, b: from_maps(F.conv2d(as_maps(4, 3, 5), w[..., None, None], b)),
    "conv3d": lambda w, b: from_maps(F.conv3d(as_maps(2, 2, 3, 5), w.view(3, 5, 1, 1, 1), b, padding="same")),
    "conv1d, strided": lambda w, b: from_maps(F.conv1d(as_maps(6, 10).repeat_interleave(2, 2), w[..., None], b, 2)),
    "COO": lambda w, b: torch.sparse.mm(SPARSE.to_sparse(), w.T) + b,
    "COO, addmm": lambda w, b: torch.sparse.addmm(b.expand(60, 3), SPARSE.to_sparse(), w.T),
    "CSR": lambda w, b: SPARSE.to_sparse_csr() @ w.T + b,
    "CSR, linear": lambda w, b: F.linear(SPARSE.to_sparse_csr(), w, b),
    "W @ COO.T": lambda w, b: (w @ SPARSE.T.to_sparse()).T + b,
}


VECTOR_FORMS = {
    "x @ w": lambda v: X @ v[:5] + v[5],
    "mv": lambda v: torch.mv(X, v[:5]) + v[5:],
    "addmv": lambda v: torch.addmv(v[5], X, v[:5]),
    "column": lambda v: (X @ v[:5, None]).squeeze(1) + v[5],
    "row": lambda v: v[:5] @ X.T + v[5],
}


LOSSES = {
    "cross-entropy": lambda z: F.cross_entropy(z, Y),
    "weighted, smoothed": lambda z: F.cross_entropy(z, Y, z.new_tensor([1, 2, 5]), label_smoothing=0.1),
    "soft labels": lambda z: F.cross_entropy(z, TARGET.exp()),
    "ignored rows": lambda z: (F.cross_entropy(z, Y, ignore_index=1, reduction="none") * TARGET[:, 0].exp()).sum(),
    "with a penalty on the logits": lambda z: F.cross_entropy(z, Y) + z.square().mean(),
    "logsumexp": lambda z: (z.logsumexp(1) - z[range(60), Y]).sum(),
    "spelled out": lambda z: (z.exp().sum(1).log() - z[range(60), Y]).mean(),
    "least squares": lambda z: F.mse_loss(z, TARGET),
    "poisson": lambda z: F.poisson_nll_loss(z, TARGET.abs().round()),
    "multi-label": lambda z: F.binary_cross_entropy_with_logits(z, (TARGET > 0).double()),
    "norm": lambda z: ((z - TARGET).square().sum(1) + 1).sqrt().mean(),
}


def head_function(form, loss):
    return lambda w, b: LOSSES[loss](FORMS[form](w, b)) + 1e-3 * w.square().sum()


def trace(function, params, make_tracer):
    """Evaluate `function` under a tracer, and get its Hessian from torch."""

    def closure():
        loss = function(*params)
        loss.backward()
        return loss

    def of_vector(v):
        return function(
            *(piece.view_as(p) for piece, p in zip(v.split([p.numel() for p in params]), params, strict=True))
        )

    objective = Objective(
        Closure(closure, params), FlatParameters(params), Ranks(None, params[0].device), False, Rounding()
    )
    with torch.no_grad():
        objective.evaluate(flat(params), first := IdentifyingTracer(objective, DiagonalSum))
        objective.structure = first.structure()
        tracer = make_tracer(objective)
        point = objective.evaluate(flat(params), tracer)
    return tracer, point, hessian(of_vector, flat(params))


def preconditioner_for(kind, params, greedy_size=None, **state):
    flat = FlatParameters(params)
    return kind(Setting(flat, 10**6, greedy_size, rates_for(flat.device, flat.dtype)), **state)


def matrix_from(preconditioner, tracer, point):
    with torch.no_grad():
        return preconditioner.build(
            Observation(tracer.objective, point, None, tracer, Progress(attempts=1), 1e9, lambda _: None)
        ).matrix


def built(function, params, greedy_size=None, **state):
    """The head route's matrix, in the features' own coordinates; the point; and the dense Hessian."""
    preconditioner = preconditioner_for(HeadPreconditioner, params, greedy_size, **state)
    tracer, point, expected = trace(function, params, lambda objective: preconditioner.tracer(objective, 0))
    with mock.patch.object(RowSums, "centre", return_value=None):
        return matrix_from(preconditioner, tracer, point), point, expected


def head_params():
    return [(0.1 * randn(3, 5, seed=1)).requires_grad_(), (0.1 * randn(3, seed=2)).requires_grad_()]
