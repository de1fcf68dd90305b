"""torch does not fix the names of what its nodes save. These tests fail if it renames one that we read."""

from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import torch_lgbfgs
from torch_lgbfgs.structure.convexity import BOUNDED, signs_in
from torch_lgbfgs.structure.nodes import FIELDS, kind_of, saved

OPERATIONS = {
    "AbsBackward": lambda a: a.abs(),
    "AddBackward": lambda a: a + a,
    "AddmmBackward": lambda a: torch.addmm(a, a, a),
    "BmmBackward": lambda a: torch.bmm(a[None], a[None]),
    "DotBackward": lambda a: a[0].dot(a[1]),
    "LinalgVectorNormBackward": lambda a: torch.linalg.vector_norm(a, dim=1),
    "MmBackward": lambda a: a @ a,
    "MseLossBackward": lambda a: F.mse_loss(a, 2 * a),
    "MulBackward": lambda a: a * a,
    "PowBackward": lambda a: a**2,
}


@pytest.mark.parametrize("kind", FIELDS)
def test_each_node_has_the_fields_that_we_read(kind):
    result = OPERATIONS[kind](torch.ones(2, 2, requires_grad=True))
    assert kind_of(result.grad_fn) == kind
    assert all(saved(result.grad_fn, field) is not None for field in FIELDS[kind])


BOUNDED_LOSSES = {
    "BinaryCrossEntropyWithLogitsBackward": lambda a: F.binary_cross_entropy_with_logits(a, torch.ones(2, 2)),
    "DotBackward": lambda a: a[0].dot(a[1]),
    "HuberLossBackward": lambda a: F.huber_loss(a, torch.ones(2, 2)),
    "LogSigmoidBackward": F.logsigmoid,
    "LogSoftmaxBackward": lambda a: a.log_softmax(1),
    "MseLossBackward": lambda a: F.mse_loss(a, torch.ones(2, 2)),
    "MulBackward": lambda a: a * a,
    "NllLossBackward": lambda a: F.nll_loss(a, torch.arange(2)),
    "SoftplusBackward": F.softplus,
}


@pytest.mark.parametrize("kind", sorted(BOUNDED))
def test_a_loss_of_bounded_curvature_has_no_poles(kind):
    result = BOUNDED_LOSSES[kind](a := torch.ones(2, 2, requires_grad=True))
    assert kind_of(result.grad_fn) == kind
    assert not signs_in(result.mean() + a.square().sum() / 3, ()).may_have_poles


@pytest.mark.parametrize(
    "function",
    [
        torch.sqrt,
        torch.log,
        torch.reciprocal,
        torch.norm,
        lambda a: a**1.5,
        lambda a: a / a.sum(),
        lambda a: a.xlogy(a),
        lambda a: a**a,
    ],
)
def test_any_other_may_have_some(function):
    assert signs_in(function(torch.ones(2, requires_grad=True)).sum(), ()).may_have_poles


def test_one_file_alone_reads_them():
    files = Path(torch_lgbfgs.__file__).parent.rglob("*.py")
    assert [path.name for path in files if "._saved_" in (text := path.read_text()) or '"_saved_{' in text] == [
        "nodes.py"
    ]
