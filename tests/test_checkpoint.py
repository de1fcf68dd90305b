import copy
import io
import math
import pickle
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from cases import TIGHT, Softmax, closure_for, fit, flat, randn, saved_matrix, unequal_classes
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.saved import FORMAT_VERSION
from torch_lgbfgs.solvers.levenberg_marquardt.solver import FIRST_DAMPING, LevenbergMarquardt

DATA = Path(__file__).parent / "data"
SETTINGS = {
    "head": {},
    "partial": {"greedy_size": 3, "history_size": 2},
    "general": {},
    "wide": {},
    "many classes": {},
    "secant": {"greedy_size": 0, "history_size": 3},
    "fixed": {"line_search_fn": None},
    "paper": {"method": "paper", "greedy_size": 5, "correction": (0.1, 0.1, 0.5)},
    "basis": {"method": "paper", "subset": torch.eye(27, dtype=torch.float64)[:, 3:7].flip(0)},
}
CONSTRAINTS = {"bounds": (-0.2, torch.ones(1)), "l1_penalty": 0.02}


def problem_for(name, **data):
    if name == "many classes":
        return unequal_classes(300, dtype=data.get("dtype", torch.float64))
    return Softmax(**data | ({"rows": 8, "width": 40} if name == "wide" else {}))


def loss_of(problem, name):
    return (
        (lambda: problem.function(torch.cat([p.flatten() for p in problem.params])))
        if name == "general"
        else problem.loss
    )


def two_layers(first, second):
    x = torch.linspace(-2, 2, 20_000).view(-1, 2) ** torch.tensor([1, 0])
    return ((x @ first).tanh() @ second - (2 * x[:, 0]).sin()).square().mean()


def advance(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.step(closure_for(optimizer, loss))


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def assert_same(a, b):
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_same(a[key], b[key])
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        assert torch.equal(a, b) if isinstance(a, torch.Tensor) else a == b


def assert_holds(whole, part):
    """Later formats lose no value."""
    if isinstance(part, dict):
        if "w" in (part.get("greedy") or ()):  # a ridge, up to format 4
            ridge, part = part["greedy"], {key: value for key, value in part.items() if key != "greedy"}
            part |= {"heavy": {"rows": ridge["w"]}, "scale": ridge["scale"][:, 0]}
        for key in part:
            assert_holds(whole[key], part[key])
    elif isinstance(part, list):
        for pair in zip(whole, part, strict=True):
            assert_holds(*pair)
    else:
        assert_same(whole, part)


def held_by_format_3(memory):
    """All that is not the schedule's own, under today's names."""
    names, scheduler = {"renewals": "builds", "fit_price": "cost"}, memory["scheduler"]
    own = {
        route: {names.get(key, key): value for key, value in fields.items() if key != "account"}
        for route, fields in scheduler["sources"].items()
    }
    marquardt = {key: value for key, value in own.pop("gauss-newton", {}).items() if key != "matrix"}
    held = {"preconditioners": own, "marquardt": marquardt, "in_use": scheduler["in_use"]}
    return held | {"secant": memory["secant"], "batches": memory["batches"], "is_warm_start": memory["inherited"]}


def forget_deleted_rules(memory):
    """A new trace says what the closure is, a radius keeps each fit's steps in check, and some values have moved."""
    memory.get("schedule", {}).pop("profile", None)
    for name in ("share", "is_convex"):
        memory.get("preconditioners", {}).get("head", {}).pop(name, None)
    for name in ("estimate", "estimated_at", "keeps_signs", "met_bound", "is_near", "least_sizes"):
        memory.get("marquardt", {}).pop(name, None)
    if many := memory.pop("many_fits", None):
        fits = many["fits"] and {key: many["fits"][key] for key in many["fits"].keys() - {"damping", "least_sizes"}}
        memory["marquardt"] |= {"is_one_fit": many["is_ruled_out"], "shape": many["shape"], "fits": fits}
    names = {"wasted": "net_cost", "pace": "lbfgs_gain_per_call"}
    if "turns" in memory:
        memory["turns"] = {names.get(key, key): value for key, value in memory["turns"].items()}


def assert_loaded_whole(optimizer, saved):
    """Before format 3 the matrix stood beside the pairs, and one clock stood for the scheduler's accounts."""
    loaded, saved = optimizer.state_dict(), copy.deepcopy(saved)
    run = saved["state"][0]["run"]
    if saved["format_version"] < 3:
        run["noise"], memory = {"gradient_scale": run.pop("gradient_scale")}, run["memory"]
        if "secant" in memory:
            matrix = memory["initial"]
            if saved["format_version"] == 1:
                matrix = {"reciprocal": matrix.pop("reciprocal"), "heads": [matrix]}
            assert_holds(saved_matrix(optimizer), matrix)
            run["memory"] = {key: memory[key] for key in ("secant", "batches") if key in memory}
    if saved["format_version"] < 4:  # the noise may be a hill, so it is measured again
        run["noise"] = {"gradient_scale": run["noise"]["gradient_scale"], "size": 0}
    if saved["format_version"] < 5:  # a claim may have had no evidence, so it is verified again
        del run["settled_at"]
        run["settled"] = None
    if saved["format_version"] == 3 and "scheduler" in run["memory"]:
        run["memory"] = held_by_format_3(run["memory"])
    if saved["format_version"] < 5:
        forget_deleted_rules(run["memory"])
    assert_holds(loaded, saved | {"format_version": FORMAT_VERSION})


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("steps", [0, 1, 2, 7])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.thinned(2)
def test_a_resumed_run_equals_an_unbroken_one_bit_for_bit(name, steps, dtype):
    unbroken, resumed = (
        problem_for(name, rows=3000, l2=1e-4, dtype=dtype if name != "general" else torch.float64) for _ in range(2)
    )
    optimizer = fit(unbroken.params, loss_of(unbroken, name), steps, max_iter=3, max_eval=30, **SETTINGS[name])
    saved = {"optimizer": optimizer.state_dict(), "head": copy.deepcopy(unbroken.head.state_dict())}
    advance(optimizer, loss_of(unbroken, name), 5)  # the snapshot must not follow the optimizer
    saved = through_a_file(saved)
    resumed.head.load_state_dict(saved["head"])
    other = LGBFGS(resumed.params)
    other.load_state_dict(saved["optimizer"])
    advance(other, loss_of(resumed, name), 5)
    assert torch.equal(flat(resumed.params), flat(unbroken.params))
    assert_same(other.state_dict(), optimizer.state_dict())


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
@pytest.mark.thinned(2)
def test_a_copy_goes_on_as_the_original_does(name, duplicate):
    problem = problem_for(name)
    optimizer = fit(problem.params, loss_of(problem, name), max_iter=4, **SETTINGS[name])
    twin, other = duplicate((problem, optimizer))
    assert other.result == optimizer.result
    advance(other, loss_of(twin, name), 2)
    advance(optimizer, loss_of(problem, name), 2)
    assert torch.equal(flat(twin.params), flat(problem.params))


@pytest.mark.parametrize("options", [{"lr": 0.1}, {"line_search_fn": "strong_wolfe"}])
@pytest.mark.parametrize("steps", [1, 4])
def test_a_loop_over_batches_resumes_bit_for_bit(steps, options):
    def run(problem, optimizer, batches):
        for rows in batches:
            advance(optimizer, lambda rows=rows: F.cross_entropy(problem.head(problem.x[rows]), problem.y[rows]), 1)

    unbroken, resumed, batches = Softmax(width=30), Softmax(width=30), torch.arange(300).split(30)
    optimizer, other = LGBFGS(unbroken.params, max_iter=4, **options), LGBFGS(resumed.params)
    run(unbroken, optimizer, batches[:steps])
    resumed.head.load_state_dict(unbroken.head.state_dict())
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    run(unbroken, optimizer, batches[steps:])
    run(resumed, other, batches[steps:])
    assert torch.equal(flat(resumed.params), flat(unbroken.params))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", ["head", "wide", "general", "paper"])
def test_a_file_of_each_format_version_loads_whole_and_goes_on(version, name):
    saved = torch.load(DATA / f"format_{version}.pt", weights_only=True)[name]
    problem = problem_for(name)
    problem.x, problem.y = saved["x"], saved["y"]
    problem.head.load_state_dict(saved["head"])
    optimizer = LGBFGS(problem.params)
    optimizer.load_state_dict(saved["optimizer"])
    assert_loaded_whole(optimizer, saved["optimizer"])
    advance(optimizer, loss_of(problem, name), 100)
    assert problem.gap() < 1e-7


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_file_with_kronecker_factors_loads_whole_and_goes_on(version):
    saved = torch.load(DATA / f"format_{version}.pt", weights_only=True)["kronecker"]
    params = [p.requires_grad_() for p in saved["params"]]
    optimizer, before = LGBFGS(params), two_layers(*params).item()
    optimizer.load_state_dict(saved["optimizer"])
    assert_loaded_whole(optimizer, saved["optimizer"])
    advance(optimizer, lambda: two_layers(*params), 1)
    assert optimizer._run.solver.lbfgs.schedule.in_use.route == "kronecker" and optimizer.result.loss < before


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_a_file_of_the_gauss_newton_route_loads_whole_and_goes_on(version):
    saved = torch.load(DATA / f"format_{version}.pt", weights_only=True)["gauss-newton"]
    params = [p.requires_grad_() for p in saved["params"]]
    optimizer, before = LGBFGS(params), two_layers(*params).item()
    optimizer.load_state_dict(saved["optimizer"])
    assert_loaded_whole(optimizer, saved["optimizer"])
    assert optimizer._run.solver.marquardt.memory.damping != FIRST_DAMPING
    advance(optimizer, lambda: two_layers(*params), 1)
    assert optimizer.result.loss < before


def test_a_file_of_many_fits_from_before_the_trust_region_loads_whole_and_goes_on():
    saved = torch.load(DATA / "format_4_many_fits.pt", weights_only=True)
    optimizer = LGBFGS([p := saved["p"].requires_grad_()])
    optimizer.load_state_dict(saved["optimizer"])
    assert_loaded_whole(optimizer, saved["optimizer"])
    advance(optimizer, lambda: (p[:, :1] * (-saved["t"] / p[:, 1:]).exp() - saved["y"]).square().sum(), 12)
    assert optimizer.result.converged_rows.all() and optimizer.result.loss < 0.05 * saved["y"].numel()


@pytest.mark.parametrize(
    ("name", "version"), [*product(["heavy"], range(2, 5)), *product(["constrained"], range(2, FORMAT_VERSION + 1))]
)
def test_a_file_with_heavy_rows_or_a_working_set_loads_whole_and_goes_on(version, name):
    saved, problem = torch.load(DATA / f"format_{version}.pt", weights_only=True)[name], Softmax()
    problem.x, problem.y = saved["x"], saved["y"]
    problem.head.load_state_dict(saved["head"])
    optimizer = LGBFGS(problem.params)
    optimizer.load_state_dict(saved["optimizer"])
    assert_loaded_whole(optimizer, saved["optimizer"])
    advance(optimizer, problem.loss, 40)
    assert optimizer.result.route == "head" and optimizer.result.gradient_norm < 1e-4


@pytest.mark.parametrize("name", ["head", "kronecker", "gauss-newton"])
def test_a_run_goes_on_without_the_state_of_its_schedules(name):
    saved = torch.load(DATA / f"format_{FORMAT_VERSION}.pt", weights_only=True)[name]
    if name == "head":
        problem = Softmax()
        problem.x, problem.y = saved["x"], saved["y"]
        problem.head.load_state_dict(saved["head"])
        params, loss = problem.params, problem.loss
    else:
        params = [p.requires_grad_() for p in saved["params"]]
        loss = partial(two_layers, *params)
    memory = saved["optimizer"]["state"][0]["run"]["memory"]
    del memory["schedule"], memory["turns"]
    optimizer, before = LGBFGS(params), loss().item()
    optimizer.load_state_dict(saved["optimizer"])
    assert_loaded_whole(optimizer, saved["optimizer"])
    advance(optimizer, loss, 3)
    assert optimizer.result.loss < before


@pytest.mark.parametrize(("version", "noise"), [(3, 100.0), (4, 0.0)])
def test_an_unproved_claim_in_an_older_file_does_not_end_the_next_step(version, noise):
    saved, problem = torch.load(DATA / f"format_{version}.pt", weights_only=True)["head"], Softmax()
    problem.x, problem.y = saved["x"], saved["y"]
    problem.head.load_state_dict(saved["head"])
    run = saved["optimizer"]["state"][0]["run"]
    run["settled_at"], run["converged"], run["noise"]["size"] = -math.inf, True, noise
    optimizer = LGBFGS(problem.params)
    optimizer.load_state_dict(saved["optimizer"])
    advance(optimizer, problem.loss, 20)
    assert problem.gap() < 1e-7


def test_a_file_of_format_1_keeps_the_bounds_of_the_optimizer_that_loads_it():
    saved, problem = torch.load(DATA / "format_1.pt", weights_only=True)["head"], Softmax()
    optimizer = LGBFGS(problem.params, bounds=(0, None))
    optimizer.load_state_dict(saved["optimizer"])
    advance(optimizer, problem.loss, 1)
    assert flat(problem.params).min() == 0


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_pickled_optimizer_of_each_format_loads_and_goes_on(version):
    saved, problem = pickle.loads((DATA / f"format_{version}.pickle").read_bytes()), Softmax()
    problem.x, problem.y, problem.head = saved["x"], saved["y"], saved["head"]
    problem.params, optimizer = list(problem.head.parameters()), saved["optimizer"]
    assert optimizer.result.iterations == (4 if version < 5 else 6)
    assert optimizer.state_dict()["state"][0]["run"]["memory"]["in_use"] == "head"
    advance(optimizer, problem.loss, 20)
    assert problem.gap() < 1e-7


@pytest.mark.parametrize("name", SETTINGS)
def test_a_pickle_names_only_public_classes(name):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("torch_lgbfgs"):
                named.add(name)
            return super().find_class(module, name)

    problem, named = problem_for(name), set()
    Recorder(io.BytesIO(pickle.dumps(fit(problem.params, loss_of(problem, name), **SETTINGS[name])))).load()
    assert named == {"LGBFGS", "Result", "StopReason"}


@pytest.mark.parametrize("source", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("target", [torch.float32, torch.float64, torch.bfloat16])
def test_a_checkpoint_loads_across_dtypes(source, target):
    first, second = Softmax(dtype=source), Softmax(dtype=target)
    saved = fit(first.params, first.loss, max_iter=3).state_dict()
    second.head.load_state_dict(first.head.state_dict())
    optimizer = LGBFGS(second.params)
    optimizer.load_state_dict(saved)
    pairs = lambda state: state["state"][0]["run"]["memory"]["secant"]["pairs"]
    assert_close(pairs(optimizer.state_dict()), pairs(saved).to(torch.promote_types(target, torch.float32)))
    advance(optimizer, second.loss, 30)
    assert second.gap() < (1e-3 if target == torch.bfloat16 else 1e-7)


def test_casting_the_model_between_steps():
    problem = Softmax(dtype=torch.float32)
    optimizer = fit(problem.params, problem.loss, **TIGHT)
    problem.head.double()
    problem.x = problem.x.double()
    advance(optimizer, problem.loss, 1)
    assert optimizer.result.gradient_norm <= 1e-10


@pytest.mark.parametrize("line_search_fn", [None, "strong_wolfe"])
@pytest.mark.parametrize("steps", [0, 2])
def test_a_checkpoint_of_torch_lbfgs_loads_and_goes_on(line_search_fn, steps):
    problem = Softmax()
    params = [torch.ones(2, dtype=torch.float64), *problem.params]
    theirs = torch.optim.LBFGS(params, max_iter=4, history_size=9, line_search_fn=line_search_fn)
    advance(theirs, problem.loss, steps)
    ours = LGBFGS(params)
    ours.load_state_dict(through_a_file(theirs.state_dict()))
    assert (ours.param_groups[0]["history_size"], ours.param_groups[0]["line_search_fn"]) == (
        9,
        "strong_wolfe",
    )
    kept = ours.state_dict()["state"][0]["run"]["memory"]["secant"]["pairs"]
    assert len(kept) == len(theirs.state[params[0]].get("old_dirs", []))
    advance(ours, problem.loss, 20)
    assert problem.gap() < 1e-8


def checkpoint_of(cls, **data):
    problem = Softmax(**data)
    optimizer = cls(problem.params)
    advance(optimizer, problem.loss, 1)
    return optimizer.state_dict()


def damaged():
    saved = checkpoint_of(LGBFGS)
    del saved["state"][0]["run"]["memory"]["secant"]
    return saved


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: checkpoint_of(LGBFGS, width=9), "shapes"),
        (lambda: checkpoint_of(torch.optim.LBFGS, width=9), "shapes"),
        (lambda: checkpoint_of(LGBFGS) | {"format_version": FORMAT_VERSION + 1}, "format version"),
        (lambda: checkpoint_of(torch.optim.Adam), "not a state_dict of LGBFGS"),
        (lambda: LGBFGS([torch.ones(1)]).state_dict(), "groups"),
        (damaged, "damaged"),
    ],
)
def test_a_refused_checkpoint_is_named_and_changes_nothing(make, message):
    problem = Softmax()
    optimizer = fit(problem.params, problem.loss, max_iter=3)
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(make())
    assert_same(optimizer.state_dict(), before)


def write_sample():
    """Run this file to write the sample of the current format."""
    samples = {}
    for name in ("head", "wide", "general", "paper"):
        problem = problem_for(name, rows=40)
        optimizer = fit(
            problem.params,
            loss_of(problem, name),
            max_iter=16 if name == "general" else 6,
            **({"method": "paper"} if name == "paper" else {}),
        )
        head = problem.head.state_dict()
        samples[name] = {"x": problem.x, "y": problem.y, "head": head, "optimizer": optimizer.state_dict()}
    for name, objection in (("kronecker", "it is not wanted"), ("gauss-newton", "")):
        params = [randn(*shape, dtype=torch.float32).requires_grad_() for shape in ((2, 24), (24,))]
        with mock.patch.object(LevenbergMarquardt, "objection", return_value=objection):
            budget = {"max_iter": 50 if objection else 120, "history_size": 20, "tolerance_change": 0}
            optimizer = fit(params, partial(two_layers, *params), **budget)
        samples[name] = {"params": [p.detach() for p in params], "optimizer": optimizer.state_dict()}
    problem = Softmax(rows=40)
    samples["constrained"] = {"optimizer": fit(problem.params, problem.loss, max_iter=6, **CONSTRAINTS).state_dict()}
    samples["constrained"] |= {"x": problem.x, "y": problem.y, "head": problem.head.state_dict()}
    torch.save(samples, DATA / f"format_{FORMAT_VERSION}.pt")
    problem = Softmax(rows=40)
    whole = {"x": problem.x, "y": problem.y, "head": problem.head}
    whole["optimizer"] = fit(problem.params, problem.loss, max_iter=6)
    (DATA / f"format_{FORMAT_VERSION}.pickle").write_bytes(pickle.dumps(whole))


if __name__ == "__main__":
    write_sample()
