"""What `CONTRIBUTING.md` says of the code's shape."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest
from cases import Softmax, fit

import torch_lgbfgs
from torch_lgbfgs.solvers.solver import Solver
from torch_lgbfgs.trace import meter
from torch_lgbfgs.trace.tracer import Tracer

PACKAGE = Path(torch_lgbfgs.__file__).parent
SOURCES = {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in PACKAGE.rglob("*.py")}
NODES = [node for text in SOURCES.values() for node in ast.walk(ast.parse(text))]


def files_with(pattern):
    return {name for name, text in SOURCES.items() if re.search(pattern, text)}


def test_the_trace_alone_reads_a_graph():
    assert {name.split("/")[0] for name in files_with("grad_fn|next_functions|GradientEdge")} == {"trace"}


def test_one_file_alone_differentiates_the_closures_graph():
    assert files_with(r"autograd\.(grad\(|functional)") == {"trace/passes.py"}


def test_each_class_name_has_one_meaning():
    counts = Counter(node.name for node in NODES if isinstance(node, ast.ClassDef))
    counts.update(name for text in SOURCES.values() for name in re.findall(r"^([A-Z][a-z]\w*) = ", text, re.MULTILINE))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_function_calls_itself():
    functions = [node for node in NODES if isinstance(node, ast.FunctionDef)]
    calls = lambda function: {ast.unparse(node.func) for node in ast.walk(function) if isinstance(node, ast.Call)}
    own_name = lambda each: f"self.{each.name}" if ast.unparse(each.args).startswith("self") else each.name
    assert [each.name for each in functions if own_name(each) in calls(each)] == []


def test_the_solvers_and_the_tracers_are_those_of_the_map():
    names = lambda base: {kind.__name__ for kind in base.__subclasses__()}
    assert names(Solver) == {"PreconditionedLBFGS", "LevenbergMarquardt", "Paper", "Hybrid"}
    assert names(Tracer) == {"HeadTracer", "GraphTracer"}


def test_an_error_of_our_own_fails_a_test(monkeypatch):
    monkeypatch.setattr(meter, "work_of", lambda *_: 1 / 0)
    problem = Softmax()
    with pytest.raises(ZeroDivisionError):
        fit(problem.params, problem.loss)
