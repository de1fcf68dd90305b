"""The benchmark must credit every solver that reaches the target, and no other."""

import math
from dataclasses import replace
from types import SimpleNamespace

import closures
import drawn_closures
import few_shot
import heads
import kinds
import labelled
import many_fits
import measure
import networks
import probe
import pytest
import rates
import scripts
import sparse
import torch
import worst_cases
from solvers import SOLVERS

from torch_lgbfgs import LGBFGS


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A float64 head whose rows are sorted by class, and its least loss."""
    head = heads.generated(1000, 6, 2, l2=1e-2).in_float64()
    y, order = head.y.sort()
    head = replace(head, x=head.x[order], y=2 * y.double() - 1, loss="logistic")
    path = tmp_path_factory.mktemp("benchmark") / "head.pt"
    torch.save(vars(head), path)
    return path, measure.optimum(head)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(measure, "MAX_REPEATS", 1)
    monkeypatch.setattr(measure, "limit_threads", lambda name: None)


@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_is_credited_with_the_optimum(saved, name):
    path, least = saved
    found = measure.measure_here(path, name, len(SOLVERS[name]) - 1, least * (1 + 1e-8), limit=60)
    assert found.reached and found.calls > 1


def test_a_target_below_the_optimum_is_missed(saved):
    path, least = saved
    assert not measure.measure_here(path, "LGBFGS", 0, least * (1 - 1e-8), limit=60).reached


@pytest.mark.parametrize("name", scripts.SCRIPTS)
def test_each_whole_script_learns_its_rows(name):
    head = heads.generated(1800, 6, 3)
    outcome = scripts.run(scripts.SCRIPTS[name]._replace(rows=800), LGBFGS, head.x, head.y, seed=0)
    assert outcome.loss < math.log(3) and outcome.accuracy > 0.45 and outcome.calls > 1


def test_all_few_shot_solvers_minimise_one_objective():
    head = heads.generated(200, 40, 4)
    x, y = few_shot.episodes(head.x, head.y, few_shot.Task(ways=3, shots=4, episodes=2))
    objectives = [few_shot.objective(x, y, *solve(x, y)) for solve in few_shot.SOLVERS.values()]
    assert objectives == pytest.approx([min(objectives)] * len(objectives), rel=1e-3)


@pytest.mark.parametrize("name", networks.PROBLEMS)
def test_a_networks_known_solution_has_no_loss(name):
    problem, points = networks.PROBLEMS[name], 2 * torch.rand(300, 2, dtype=torch.float64) - 1
    assert problem.loss(lambda x: problem.solution(x)[:, None], points) < 1e-20


@pytest.mark.parametrize("name", networks.PROBLEMS)
def test_a_networks_residuals_have_its_loss(name):
    trial = networks.Trial(problem := networks.PROBLEMS[name], torch.float64, 1)
    residuals = problem.residuals(trial.net, problem.rows(trial.points))
    assert residuals.square().mean().item() == pytest.approx(trial.closure().item())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", networks.SOLVERS)
def test_each_solver_lowers_a_networks_loss(name, monkeypatch):
    calls = iter(range(10**6))
    monkeypatch.setattr(networks, "time", SimpleNamespace(perf_counter=lambda: next(calls)))  # a clock that counts
    trial = networks.run(networks.PROBLEMS["ripple"], *networks.SOLVERS[name][0], seconds=12)
    assert trial.loss < trial.records[0][1] and trial.error() < 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in sparse.SOLVERS if name != "skglm"])
def test_each_constrained_solver_has_the_same_objective(name):
    head = heads.generated(200, 6, 3)
    cells = []
    for _, problem in sparse.problems(labelled.Data(head.x.numpy(), head.y.numpy())):
        least = problem.objective(sparse.lgbfgs(problem, 1e-11))
        cells.append(sparse.measure(name, problem, least * (1 + sparse.ACCURACY), limit=60))
    assert any(cell != "–" for cell in cells) and not any(cell.startswith(">") for cell in cells)


def test_both_optimizers_end_at_one_loss_on_each_kind_of_head():
    head = heads.generated(100, 8, 10)
    for name, kind in kinds.kinds(head.x, head.y):
        ours, theirs = (kinds.run(kind._replace(l2=1e-2), cls)[2] for cls in (LGBFGS, torch.optim.LBFGS))
        has_many_minima = name in ("cosine", "a learned LayerNorm")
        assert ours == pytest.approx(theirs, rel=1e-2 if has_many_minima else 1e-4), name


def test_the_probe_and_its_peers_are_given_one_objective():
    head = heads.generated(300, 6, 3)
    _, *lines = probe.one_fit(labelled.Data(head.x.numpy(), head.y.numpy()), repeats=1)
    ours, *theirs = (float(line.split("|")[3]) for line in lines)
    assert theirs == pytest.approx([ours, ours], abs=1e-5) and ours < math.log(3)


@pytest.mark.parametrize("model", drawn_closures.MODELS)
def test_both_optimizers_get_the_same_drawn_script(model):
    """With no iteration they end where they began, and with some they end lower."""
    script = drawn_closures.Script.drawn(len(model))._replace(model=model, loop="one default step")
    try:
        still = [
            script.prepared(lambda *a, k=k, **o: k(*a, **o | {"max_iter": 0, "max_eval": 1}), 0)()
            for k in (LGBFGS, torch.optim.LBFGS)
        ]
        assert still[0] == still[1] > worst_cases.measure(script, LGBFGS, starts=1).loss
    finally:
        torch.set_default_dtype(torch.float32)


def test_we_and_scipy_get_the_many_fits_right(run):
    printed = run(many_fits, "--fits", 20, "--solvers", "LGBFGS", "SciPy's loop")
    assert printed.count("100%") == 2 * len(many_fits.MODELS)


@pytest.mark.parametrize("route", ["general", "gauss-newton"])
def test_the_table_of_rates_finds_a_routes_builds(route):
    cost, clock = rates.cost_and_clock(lambda: closures.unrolled_ode("cpu", 5, route == "gauss-newton"), route, {})
    assert cost > 0 and math.isfinite(clock)
