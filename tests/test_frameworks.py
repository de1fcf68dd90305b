"""LGBFGS inside the real frameworks through which people reach torch.optim.LBFGS."""

import math

import lightning
import pyro
import pytest
import torch
import torch.nn.functional as F
from cases import Softmax, fit, flat
from pyro import distributions

from torch_lgbfgs import LGBFGS


class Probe(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.problem = Softmax(dtype=torch.float32)
        self.head = self.problem.head

    def training_step(self, batch, _):
        loss = F.cross_entropy(self.head(batch[0]), batch[1]) + self.problem.penalty()
        self.log("loss", loss)
        return loss

    def configure_optimizers(self):
        return LGBFGS(self.parameters(), max_iter=4)


@pytest.mark.filterwarnings("ignore")
def test_a_lightning_trainer_fits_saves_and_resumes(tmp_path):
    def train(epochs, resume=None):
        module = Probe()
        data = torch.utils.data.TensorDataset(module.problem.x, module.problem.y)
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", logger=False, enable_checkpointing=False,
            enable_progress_bar=False, enable_model_summary=False,
        )  # fmt: skip
        trainer.fit(module, torch.utils.data.DataLoader(data, batch_size=300), ckpt_path=resume)
        return module.problem, trainer

    train(2)[1].save_checkpoint(tmp_path / "two.ckpt")
    (resumed, trainer), (unbroken, _) = train(8, tmp_path / "two.ckpt"), train(8)
    assert trainer.optimizers[0].result.route == "head"
    assert torch.equal(flat(resumed.params), flat(unbroken.params))
    assert resumed.gap() < 1e-6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_lightning_fabric_keeps_the_head_route(precision):
    problem = Softmax(dtype=torch.float32)
    fabric = lightning.Fabric(accelerator="cpu", precision=precision)
    model, optimizer = fabric.setup(problem.head, LGBFGS(problem.params, max_iter=100))

    def closure():
        optimizer.zero_grad()
        loss = F.cross_entropy(model(problem.x), problem.y) + problem.penalty()
        fabric.backward(loss)
        return loss

    optimizer.step(closure)
    result = optimizer.optimizer.result
    assert result.hessian_products > 0 and problem.gap() < (1e-3 if precision == "bf16-mixed" else 1e-6)
    assert precision == "bf16-mixed" or (result.route == "head" and result.closure_calls < 25)


def test_pyro_keeps_the_head_route():
    problem = Softmax()

    def model():
        pyro.factor("prior", -len(problem.x) * problem.penalty())
        with pyro.plate("rows", len(problem.x)):
            pyro.sample("y", distributions.Categorical(logits=problem.head(problem.x)), obs=problem.y)

    loss = lambda: pyro.infer.Trace_ELBO().differentiable_loss(model, lambda: None)
    assert fit(problem.params, loss, max_iter=100).result.route == "head"
    assert problem.gap() < 1e-9


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("gtol", [1e-8, 1e-2])
def test_deepxde_trains_to_its_end(gtol, monkeypatch):
    """u' = u with u(0) = 1. DeepXDE steps until a step adds exactly 1 to n_iter."""
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    import deepxde as dde

    interval = dde.geometry.TimeDomain(0, 1)
    start = dde.icbc.IC(interval, lambda _: 1, lambda _, at_start: at_start)
    data = dde.data.PDE(interval, lambda t, u: dde.grad.jacobian(u, t) - u, start, 20, 2)
    model = dde.Model(data, dde.nn.FNN([1, 6, 1], "tanh", "Glorot uniform"))
    dde.optimizers.set_LBFGS_options(gtol=gtol)
    monkeypatch.setattr(torch.optim, "LBFGS", LGBFGS)
    model.compile("L-BFGS")
    steps = []

    def count(*_):
        steps.append(1)
        assert len(steps) < 20, "the loop does not end"

    model.opt.register_step_post_hook(count)
    model.train(verbose=0)
    assert isinstance(model.opt, LGBFGS) and model.predict([[1.0]]).item() == pytest.approx(math.e, abs=0.05)
