"""torch does not fix the names of what its nodes save. These tests fail if it renames one that we read."""

from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import torch_lgbfgs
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


def test_one_file_alone_reads_them():
    files = Path(torch_lgbfgs.__file__).parent.rglob("*.py")
    assert [path.name for path in files if "._saved_" in (text := path.read_text()) or '"_saved_{' in text] == [
        "nodes.py"
    ]
