"""`minimize`, and the record that it returns."""

import io
import json
import pickle

import pytest
import torch
from cases import rosenbrock, rosenbrock_start
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS, ConvergenceWarning, StopReason, minimize
from torch_lgbfgs.fitting import ADVICE
from torch_lgbfgs.result import CLAIMS

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("given", [lambda u: u, lambda u: iter([u]), lambda u: LGBFGS([u], max_iter=2).param_groups])
def test_it_runs_to_the_end_whatever_holds_the_parameters(given):
    u = rosenbrock_start(10)
    assert minimize(lambda: rosenbrock(u), given(u)).converged
    assert_close(u.detach(), torch.ones_like(u), rtol=0, atol=1e-5)


def test_groups_serve_again_with_other_options():
    u = rosenbrock_start()
    groups = [{"params": iter([u]), "bounds": (None, 0.5)}]
    with pytest.warns(ConvergenceWarning, match="max_iter iterations ran.*Raise max_iter") as caught:
        assert not minimize(lambda: rosenbrock(u), groups, max_iter=1, max_eval=50).converged
    assert caught[0].filename == __file__ and groups[0].keys() == {"params", "bounds"}
    assert minimize(lambda: rosenbrock(u), groups, bounds=(None, 9)).converged and u.max() == 0.5


def test_every_way_to_end_short_has_advice():
    assert set(StopReason) - {*ADVICE, *CLAIMS} == {StopReason.INTERRUPTED}


@pytest.mark.parametrize(("loss", "message"), [(torch.ones(()), "function"), (lambda: torch.ones(2), "scalar")])
def test_a_bad_loss_is_named(loss, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(loss, [rosenbrock_start()])


@pytest.mark.parametrize("fits", [1, 30])
def test_a_result_is_kept_as_plain_values_or_by_torch_save(fits):
    p, file = torch.zeros(fits, 2, requires_grad=True), io.BytesIO()
    result = minimize(lambda: (p.exp() - 3).square().sum(), [p])
    torch.save(result, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert loaded == result == pickle.loads(pickle.dumps(result))
    plain = json.loads(json.dumps(loaded.to_dict()))
    assert (
        plain["stop_reason"] == result.stop_reason.name and plain["converged"] is True and plain["loss"] == result.loss
    )
    assert plain["converged_rows"] == (None if fits == 1 else [[True, True]] * fits)
