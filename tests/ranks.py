"""The ranks of the jobs that `objective/test_distributed.py` starts: python ranks.py FOLDER SIZE JOB…."""

import multiprocessing
import os
import sys
from datetime import timedelta
from itertools import chain, repeat
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.nn.functional as F
from cases import Softmax, closure_for, flat, unequal_classes
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_lgbfgs import LGBFGS

LOOPBACK = os.environ | {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_WAIT_POLICY": "PASSIVE",
}
PROBLEM = {"rows": 6000, "width": 40, "classes": 6, "l2": 1e-4}
CONSTRAINTS = {"bounds": (-0.3, 0.5), "l1_penalty": 3e-3, "tolerance_change": 0}
FEW_ROWS = {"rows": 40, "width": 300, "classes": 6, "l2": 1e-1}
SMALL = {"rows": 300, "width": 4, "classes": 3, "l2": 1e-2}


class Shard:
    """Each rank holds classes of its own, and so a number of rows of its own."""

    def __init__(self, data=PROBLEM, ddp=False, **options):
        self.problem = problem = Softmax(**data) if data else unequal_classes(300)
        self.rank, size = dist.get_rank(), dist.get_world_size()
        mine = problem.y % size == self.rank
        self.x, self.y, self.scale = problem.x[mine], problem.y[mine], size / len(problem.x)
        self.model = DistributedDataParallel(problem.head) if ddp else problem.head
        self.optimizer = LGBFGS(problem.params, **{"max_iter": 300, "process_group": dist.group.WORLD} | options)
        self.calls = 0

    def loss(self, change=lambda z: z):
        self.calls += 1
        return (
            self.scale * F.cross_entropy(change(self.model(self.x)), self.y, reduction="sum") + self.problem.penalty()
        )

    def step(self, loss=None):
        error = None
        try:
            self.optimizer.step(closure_for(self.optimizer, loss or self.loss))
        except (ValueError, RuntimeError, OSError) as raised:
            error = str(raised)
        result = self.optimizer.result and vars(self.optimizer.result) | {
            "stop_reason": self.optimizer.result.stop_reason.name
        }
        return {"x": flat(self.problem.params), "error": error, "result": result}


def scenarios():
    last = dist.get_rank() == dist.get_world_size() - 1
    yield "plain", Shard().step()
    yield "few rows", Shard(FEW_ROWS).step()
    yield "ddp", Shard(ddp=True).step()
    yield "ddp alone", Shard(ddp=True, process_group=None).step()
    shard = Shard(ddp=True, process_group=None)
    shard.model, shard.scale, shard.x, shard.y = shard.model.module, 1 / 6000, shard.problem.x, shard.problem.y
    yield "own model", shard.step() if last else None

    shard, own = Shard(ddp=True, process_group=None), torch.ones(1, requires_grad=True)
    shard.optimizer.add_param_group({"params": [own]})
    yield "partly replicated", shard.step(lambda: shard.loss() + own.square().sum())

    sharded = torch.nn.Linear(6, 6)
    fully_shard(sharded, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))
    try:
        LGBFGS(sharded.parameters())
    except ValueError as error:
        yield "sharded", str(error)

    yield "partial", Shard(greedy_size=10).step()
    yield "many classes", Shard(None).step()
    for name, greedy_size in (("constrained", None), ("constrained, secant", 0)):
        yield name, Shard(greedy_size=greedy_size, **CONSTRAINTS).step()
    yield "different bounds", Shard(bounds=(0, 1 + last)).step()
    yield "paper", Shard(SMALL, method="paper", tolerance_grad=1e-5).step()
    yield "paper ddp", Shard(SMALL, ddp=True, method="paper", correction=0.1, tolerance_grad=1e-5).step()

    shard = Shard(SMALL)
    shard.model = lambda x: x @ shard.problem.head.weight.T.clone() + shard.problem.head.bias
    yield "general", shard.step()

    shard = Shard(SMALL, max_iter=120)
    torch.manual_seed(0)
    body = torch.nn.Sequential(torch.nn.Linear(4, 60), torch.nn.Tanh(), torch.nn.Linear(60, 4)).double()
    shard.model = torch.nn.Sequential(body, shard.problem.head)
    shard.optimizer.add_param_group({"params": body.parameters()})
    yield "network", shard.step()

    shard = Shard(SMALL, max_iter=400)
    body = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 4)).double()
    shard.optimizer.add_param_group({"params": body.parameters()})
    errors = lambda: shard.model(body(shard.x))[:, :2] - shard.x[:, 2:].tanh()
    yield "squares", shard.step(lambda: shard.scale * errors().square().sum())

    for operation in ("cholesky_ex", "solve_triangular"):
        original, lacks = getattr(torch.linalg, operation), [torch.OutOfMemoryError("out of memory")] * last
        with mock.patch.object(torch.linalg, operation, wraps=original, side_effect=chain(lacks, repeat(mock.DEFAULT))):
            yield f"no memory for {operation}", Shard().step()

    def short_of_memory():
        if last and shard.calls == 3:
            shard.calls += 1
            raise torch.OutOfMemoryError("out of memory")
        return shard.loss()

    shard = Shard()
    yield "no memory for the closure", shard.step(short_of_memory)

    shard = Shard()
    with torch.no_grad():
        shard.problem.head.weight += shard.rank
    yield "different starts", shard.step()

    shard = Shard()
    yield "one untraceable", shard.step(lambda: shard.loss(lambda z: z if last and z.grad_fn else z))

    shard = Shard()
    yield "nan trial", shard.step(lambda: shard.loss() * (torch.nan if last and shard.calls in (2, 5) else 1))

    shard = Shard()
    yield "nan data", shard.step(lambda: shard.loss() * (torch.nan if last else 1))
    yield "callback", Shard(callback=(lambda result: result.iterations == 3) if last else None).step()

    def failing():
        if last and shard.calls == 4:
            raise OSError("disk")
        return shard.loss()

    shard = Shard()
    yield "exception", shard.step(failing)
    yield "after exception", shard.step()
    yield "different sizes", Shard(SMALL | {"width": 4 + last}).step()


def dying(folder):
    shard = Shard(max_iter=4, max_eval=40)
    shard.step()
    if shard.rank == 0:
        torch.save(
            {"head": shard.problem.head.state_dict(), "optimizer": shard.optimizer.state_dict()},
            folder / "last.pt",
        )
    yield "unbroken", shard.step()
    fatal = shard.calls + 2
    yield (
        "death",
        shard.step(lambda: os._exit(3) if shard.rank == 1 and shard.calls == fatal else shard.loss()),
    )


def resuming(folder):
    shard, saved = Shard(), torch.load(folder / "last.pt", weights_only=True)
    shard.problem.head.load_state_dict(saved["head"])
    shard.optimizer.load_state_dict(saved["optimizer"])
    yield "resumed", shard.step()


def run_rank(folder, rank, size, job):
    torch.set_num_threads(1 + rank % 2)  # so that the ranks round differently
    store = dist.FileStore(str(folder / f"{job}.store"), size)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=60))
    outcomes = {"scenarios": scenarios, "dying": lambda: dying(folder), "resuming": lambda: resuming(folder)}[job]()
    torch.save(dict(outcomes), folder / f"{job}.{rank}.pt")
    os._exit(0)  # a group that has lost a rank cannot be shut down in order


if __name__ == "__main__":
    if sys.platform == "linux":  # gloo's threads then interrupt each other less, which halves the time on two cores
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")  # a fork saves the imports
    folder, size = Path(sys.argv[1]), int(sys.argv[2])
    for job in sys.argv[3:]:
        processes = [
            context.Process(target=run_rank, args=(folder, rank, size, job), daemon=True) for rank in range(size)
        ]
        for process in processes:
            process.start()
        for process in processes:
            process.join(150)
        torch.save([process.exitcode for process in processes], folder / f"{job}.codes.pt")
