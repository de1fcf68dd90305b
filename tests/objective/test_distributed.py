"""Real gloo processes on the loopback interface."""

import subprocess
import sys

import pytest
import ranks
import torch
from cases import Softmax, fit, flat, unequal_classes


def launch(folder, size, *jobs):
    """Yield for each job what its ranks found, or the exit code of a rank that failed."""
    subprocess.run([sys.executable, ranks.__file__, str(folder), str(size), *jobs], env=ranks.LOOPBACK, check=True)
    for job in jobs:
        codes = torch.load(folder / f"{job}.codes.pt")
        yield [torch.load(folder / f"{job}.{rank}.pt") if code == 0 else code for rank, code in enumerate(codes)]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    return next(launch(tmp_path_factory.mktemp("ranks"), 3, "scenarios"))


def agreed(outcomes, name):
    """The outcome of a scenario, after checking that all ranks ended alike."""
    first, *others = (rank[name] for rank in outcomes)
    for other in others:
        assert torch.equal(other["x"], first["x"])
        for field in ("stop_reason", "loss", "iterations", "closure_calls", "route"):
            assert (other["result"] and other["result"][field]) == (first["result"] and first["result"][field])
    return first


@pytest.fixture(scope="module")
def alone():
    problem = Softmax(**ranks.PROBLEM)
    return fit(problem.params, problem.loss, max_iter=300).result


@pytest.mark.parametrize("name", ["plain", "ddp", "ddp alone", "different starts"])
def test_ranks_with_different_classes_match_one_process(outcomes, alone, name):
    result = agreed(outcomes, name)["result"]
    assert result["loss"] == pytest.approx(alone.loss, abs=1e-7)
    assert result["route"] == "head" and result["closure_calls"] <= 1.5 * alone.closure_calls


@pytest.mark.parametrize(
    ("name", "route"),
    [("partial", "head"), ("one untraceable", "kronecker"), ("nan trial", "head"), ("after exception", "head")],
)
def test_ranks_reach_the_solution_together(outcomes, alone, name, route):
    result = agreed(outcomes, name)["result"]
    assert (result["loss"], result["route"]) == (pytest.approx(alone.loss, abs=1e-6), route)


@pytest.mark.parametrize("work", ["cholesky_ex", "solve_triangular", "the closure"])
def test_a_lack_of_memory_on_one_rank_costs_all_one_build(outcomes, alone, work):
    outcome = agreed(outcomes, f"no memory for {work}")
    assert outcome["error"] is None and outcome["result"]["route"] == "head"
    assert outcome["result"]["loss"] == pytest.approx(alone.loss, abs=1e-6)


def test_ranks_share_the_rows_of_a_jacobian(outcomes):
    result = agreed(outcomes, "squares")["result"]
    assert result["route"] == "gauss-newton" and result["loss"] < 1e-6


@pytest.mark.parametrize(("name", "route"), [("paper", "head"), ("paper ddp", "head"), ("general", "general")])
def test_hessian_products_are_combined(outcomes, name, route):
    outcome, problem = agreed(outcomes, name), Softmax(**ranks.SMALL)
    torch.nn.utils.vector_to_parameters(outcome["x"], problem.params)
    assert problem.gap() < 1e-7 and outcome["result"]["route"] == route


@pytest.mark.parametrize(("name", "route"), [("constrained", "head"), ("constrained, secant", "secant")])
def test_ranks_find_the_zeros_of_one_process(outcomes, name, route):
    outcome, problem = agreed(outcomes, name), Softmax(**ranks.PROBLEM)
    alone = fit(problem.params, problem.loss, max_iter=300, **ranks.CONSTRAINTS).result
    assert (outcome["result"]["loss"], outcome["result"]["route"]) == (pytest.approx(alone.loss, abs=1e-9), route)
    assert torch.equal(outcome["x"] == 0, flat(problem.params) == 0)
    assert "different parameters or options" in agreed(outcomes, "different bounds")["error"]


def test_ranks_pool_their_few_rows(outcomes):
    result, problem = agreed(outcomes, "few rows")["result"], Softmax(**ranks.FEW_ROWS)
    plain = fit(problem.params, problem.loss, max_iter=300, greedy_size=0).result
    assert result["route"] == "head" and result["loss"] == pytest.approx(plain.loss, abs=1e-6)
    assert result["closure_calls"] < plain.closure_calls


def test_ranks_pool_many_small_classes(outcomes):
    outcome, problem = agreed(outcomes, "many classes"), unequal_classes(300)
    alone = fit(problem.params, problem.loss, max_iter=300).result
    assert outcome["result"]["route"] == "head" and outcome["result"]["loss"] == pytest.approx(alone.loss, abs=1e-7)
    assert outcome["result"]["closure_calls"] <= 1.5 * alone.closure_calls


def test_a_model_of_one_rank_alone_is_fitted_without_the_others(outcomes, alone):
    assert outcomes[-1]["own model"]["result"]["loss"] == pytest.approx(alone.loss, abs=1e-9)


def test_parameters_that_are_not_all_replicated_are_refused_by_name(outcomes):
    assert "some of the parameters are replicated" in agreed(outcomes, "partly replicated")["error"]
    assert all("FSDP2 and DTensor" in rank["sharded"] for rank in outcomes)


def test_ranks_agree_on_a_kronecker_fit(outcomes):
    result = agreed(outcomes, "network")["result"]
    assert result["route"] == "kronecker" and result["loss"] < 0.7


def test_one_ranks_callback_stops_all(outcomes):
    result = agreed(outcomes, "callback")["result"]
    assert (result["stop_reason"], result["iterations"]) == ("CALLBACK", 3)


def test_one_ranks_error_is_raised_on_all(outcomes):
    assert not agreed(outcomes, "nan data")["x"].any()
    assert all("not finite" in rank["nan data"]["error"] for rank in outcomes)
    assert "another rank" in agreed(outcomes, "exception")["error"]
    assert outcomes[-1]["exception"]["error"] == "disk"
    assert all("different parameters" in rank["different sizes"]["error"] for rank in outcomes)


def test_a_dead_rank_is_an_error_and_the_last_checkpoint_resumes(tmp_path):
    (survivor, code), resumed = launch(tmp_path, 2, "dying", "resuming")
    assert code == 3 and survivor["death"]["error"]
    assert survivor["death"]["result"]["stop_reason"] == "INTERRUPTED"
    assert torch.equal(agreed(resumed, "resumed")["x"], survivor["unbroken"]["x"])
