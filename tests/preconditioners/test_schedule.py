"""The schedule, with a toy preconditioner: one class, and one line to register it."""

from dataclasses import dataclass

import pytest
import torch
from cases import closure_for, fit, randn, saved_matrix

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.budget import RISK, allowance
from torch_lgbfgs.preconditioners import schedule
from torch_lgbfgs.preconditioners.preconditioner import Built, Declined, Preconditioner

SCALES = torch.logspace(0, 6, 6000, dtype=torch.float64)  # too many for the general route


@dataclass
class Toy(Preconditioner):
    """It knows the Hessian's diagonal, and is its own kind of matrix."""

    route, entries = "toy", len(SCALES)
    builds: int = 0
    power: float = 0.9

    def consider(self, structure):
        self.cost = 10.0
        return ""

    def predicted_saving(self, progress, objective, point):
        return allowance(progress.calls) if self.matrix is None else RISK * progress.calls

    def build(self, seen):
        self.builds += 1
        return Built(self.load_matrix({"diagonal": SCALES**self.power}))

    def load_matrix(self, state):
        class Diagonal:
            entries = len(SCALES)
            solve = staticmethod(lambda v: (v[0] / state["diagonal"], v[-1].dot(v[-1] / state["diagonal"])))
            state = staticmethod(lambda: dict(state))

        return Diagonal()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(schedule, "KINDS", [*schedule.KINDS, Toy])


def problem():
    u = randn(len(SCALES)).requires_grad_()
    return [u], lambda: SCALES @ (u * u.asinh())


def builds(optimizer):
    return optimizer.state_dict()["state"][0]["run"]["memory"]["preconditioners"]["toy"]["builds"]


def test_a_new_preconditioner_falls_due_and_is_saved_with_its_matrix():
    (params, loss), (twin, twin_loss) = problem(), problem()
    optimizer, other = fit(params, loss), LGBFGS(twin)
    twin[0].detach().copy_(params[0])
    other.load_state_dict(optimizer.state_dict())
    assert builds(other) == builds(optimizer) > 0 and torch.equal(saved_matrix(other)["diagonal"], SCALES**0.9)
    for _ in range(4):
        optimizer.step(closure_for(optimizer, loss))
        other.step(closure_for(other, twin_loss))
    assert torch.equal(twin[0], params[0]) and other.result.route == "toy" and other.result.loss < 1e-6


def test_a_preconditioner_that_does_not_pay_spends_only_its_share(monkeypatch):
    monkeypatch.setattr(
        Toy, "build", lambda self, seen, build=Toy.build: setattr(self, "power", 0) or build(self, seen)
    )
    optimizer = fit(*problem(), max_iter=400)
    assert 0 < 10 * builds(optimizer) <= 1.5 * RISK * optimizer.result.closure_calls


@pytest.mark.parametrize("error", [None, torch.OutOfMemoryError, NotImplementedError])
@pytest.mark.slow
def test_a_declined_attempt_loses_nothing_and_is_repeated_ever_more_rarely(error, monkeypatch):
    def build_once(self, seen, build=Toy.build):
        self.power, outcome = 0.3, build(self, seen) if self.builds else None
        if outcome and error:
            raise error
        return Declined("not now") if outcome else build(self, seen)

    monkeypatch.setattr(Toy, "build", build_once)
    optimizer = fit(*problem(), max_iter=400)
    assert optimizer.result.route == "toy" and 2 <= builds(optimizer) <= 5
