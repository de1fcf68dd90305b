import pytest
import torch
from oracles import bfgs, random_spd, two_loop
from torch.testing import assert_close

from torch_lgbfgs.memory import growing
from torch_lgbfgs.memory.greedy import GreedyMemory
from torch_lgbfgs.memory.heavy import HeavyRows
from torch_lgbfgs.memory.initial import HeadMatrix, InitialMatrix
from torch_lgbfgs.memory.rule import FLOOR_BYTES, divide_memory
from torch_lgbfgs.memory.secant import SecantMemory
from torch_lgbfgs.memory.span import SpanMatrix
from torch_lgbfgs.migrations import from_ridge

F64, CPU = torch.float64, torch.device("cpu")
seeds = pytest.mark.parametrize("seed", range(8))


def draw(generator, *shape):
    return torch.randn(shape, generator=generator, dtype=F64)


def dense(memory):
    factor, delta = memory.factor()
    return factor.mT @ factor + torch.diag_embed(delta)


@seeds
def test_greedy_updates_equal_dense_bfgs(seed):
    generator = torch.Generator().manual_seed(seed)
    size, capacity = 9, seed + 2
    diagonal = draw(generator, 2, size).exp()
    memory, expected = GreedyMemory(diagonal, capacity), torch.diag_embed(diagonal)
    allowed = torch.randperm(size, generator=generator)[:capacity]
    for i in allowed[torch.randint(capacity, (60,), generator=generator)].tolist():
        y = torch.stack([random_spd(size, generator)[i] for _ in range(2)])
        memory.scale(1.1)
        memory.update(i, y)
        expected = torch.stack(
            [bfgs(1.1 * b, torch.eye(size, dtype=F64)[i], r) for b, r in zip(expected, y, strict=True)]
        )
        assert_close(dense(memory), expected)
    v = draw(generator, 2, 3, size)
    assert_close(memory.solve(v), torch.linalg.solve(expected, v.mT).mT)
    assert_close(memory.diagonal(), expected.diagonal(dim1=1, dim2=2))
    assert memory.count <= capacity


@seeds
def test_aggregated_pairs_replay_to_dense_bfgs(seed):
    generator = torch.Generator().manual_seed(seed)
    units = torch.eye(7, dtype=F64)
    memory, expected = GreedyMemory(torch.full((1, 7), 3.0, dtype=F64), 4), 3 * units
    for i in torch.randint(4, (30,), generator=generator).tolist():
        y = random_spd(7, generator)[i]
        memory.update(i, y[None])
        expected = bfgs(expected, units[i], y)
    coordinates, (ys,) = memory.pairs()
    replayed = 3 * units
    for i, y in zip(coordinates, ys, strict=True):
        replayed = bfgs(replayed, units[i], y)
    assert_close(replayed, expected)


@pytest.mark.parametrize("pairs", [1, 3, 6])
def test_a_block_holds_its_columns_and_the_diagonal_and_takes_further_updates(pairs):
    generator = torch.Generator().manual_seed(0)
    h = torch.stack([random_spd(6, generator) for _ in range(2)])
    diagonal = h.diagonal(dim1=1, dim2=2)
    memory = GreedyMemory(diagonal, pairs)
    assert memory.set_block(slice(None), h[:, :pairs], diagonal)
    before = dense(memory)
    assert_close(before[:, :pairs], h[:, :pairs])
    assert_close(memory.diagonal(), diagonal)
    y = random_spd(6, generator)[pairs - 1]
    memory.update(pairs - 1, y.expand(2, -1))
    assert_close(dense(memory)[1], bfgs(before[1], torch.eye(6, dtype=F64)[pairs - 1], y))


@pytest.mark.parametrize("blocks", [2, 6])
def test_a_span_matrix_inverts_the_penalty_plus_the_rows_of_each_block(blocks):
    generator = torch.Generator().manual_seed(0)
    draw = lambda *shape: torch.rand(shape, generator=generator, dtype=F64) + 0.1
    x, weights, penalty, vectors = draw(blocks, 4, 7), draw(blocks, 4), draw(blocks, 1, 7), draw(2, 42)
    rows = x * penalty.rsqrt()
    lower = torch.linalg.cholesky(rows @ rows.mT + torch.diag_embed(1 / weights))
    solved, square = SpanMatrix(torch.arange(42).view(2, 3, 7), rows, penalty.rsqrt(), lower).solve(vectors)
    each = torch.diag_embed(penalty[:, 0]) + x.mT @ (weights[..., None] * x)
    inverse = torch.block_diag(*each.repeat_interleave(6 // blocks, 0)).inverse()
    assert_close(solved.flatten(), inverse @ vectors[0])
    assert_close(square, vectors[1] @ inverse @ vectors[1])


@pytest.mark.parametrize("blocks", [1, 3])
def test_the_ridge_of_format_4_becomes_the_same_matrix(blocks):
    generator = torch.Generator().manual_seed(0)
    w, scale, vector = (torch.rand(s, generator=generator, dtype=F64) for s in ((blocks, 2, 5), (blocks, 1, 1), 15))
    old = {"index": torch.arange(15).view(3, 5), "greedy": {"w": w, "scale": scale}}
    root = (scale * (torch.eye(5) - w.mT @ w)).expand(3, 5, 5)
    solved, _ = HeadMatrix.load(from_ridge(old), vector).solve(vector[None])
    assert_close(solved.flatten(), torch.block_diag(*(root @ root)) @ vector)


def test_an_indefinite_block_is_reported():
    h = torch.tensor([[[1.0, 2.0], [2.0, 1.0]]])
    assert not GreedyMemory(torch.ones(1, 2), 2).set_block(slice(None), h, torch.ones(1, 2))


@seeds
@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("segment", [2, 100])
def test_secant_ring_equals_dense_bfgs_on_the_newest_pairs(seed, preconditioned, segment, monkeypatch):
    monkeypatch.setattr(growing, "SEGMENT_BYTES", 0)
    monkeypatch.setattr(growing, "LEAST_ROWS", segment)
    generator = torch.Generator().manual_seed(seed)
    size, capacity = 8, seed + 1
    b = random_spd(size, generator) if preconditioned else torch.eye(size, dtype=F64)
    solver = (lambda v: (torch.linalg.solve(b, v[0]), v[-1] @ torch.linalg.solve(b, v[-1]))) if preconditioned else None
    memory, pairs = SecantMemory(capacity, size, F64, CPU), []
    for k in range(25):
        s = draw(generator, size)
        y = random_spd(size, generator) @ s
        assert not memory.add(s, -y)
        assert memory.add(s, y)
        pairs = [*pairs, (s, y)][-capacity:]
        if k % 9 == 8:
            capacity += k == 8
            memory, pairs = memory.keep(3, capacity), pairs[-3:]
        start = expected = b * (y @ torch.linalg.solve(b, y)) / (s @ y)
        for pair in pairs:
            expected = bfgs(expected, *pair)
        g = draw(generator, size)
        assert_close(memory.solve(g, solver), torch.linalg.solve(expected, g))
        assert_close(memory.solve(g, solver), two_loop(g, pairs, start.inverse()))


@pytest.mark.parametrize("blocks", [1, 3])
def test_initial_matrix_is_symmetric_positive_definite_and_reports_its_own_norm(blocks):
    generator = torch.Generator().manual_seed(0)
    h = torch.stack([random_spd(4, generator) for _ in range(blocks)])
    greedy = GreedyMemory(h.diagonal(dim1=1, dim2=2), 2)
    greedy.set_block(slice(None), h[:, :2], h.diagonal(dim1=1, dim2=2))
    index = torch.randperm(14, generator=generator)[:12].view(3, 4)
    reciprocal = torch.ones(14, dtype=F64).index_fill(0, index.flatten(), 0)
    mixing = random_spd(3, generator) if blocks > 1 else None
    matrix = InitialMatrix([HeadMatrix(greedy, index, draw(generator, 4).exp(), mixing)], reciprocal)
    inverse = torch.stack([matrix.solve(unit[None])[0] for unit in torch.eye(14, dtype=F64)])
    assert_close(inverse, inverse.T)
    assert torch.linalg.eigvalsh(inverse).min() > 0
    r, y = vectors = draw(generator, 2, 14)
    assert_close(matrix.solve(vectors), (inverse @ r, y @ inverse @ y))


@pytest.mark.parametrize("size", [1, 1000])
def test_heavy_rows_add_their_outer_products_to_the_scaled_shared_block(size):
    generator = torch.Generator().manual_seed(0)
    h = random_spd(4, generator)
    greedy = GreedyMemory(h.diagonal()[None], 4)
    greedy.set_block(slice(None), h[None], h.diagonal()[None])
    scale, rows = draw(generator, 3, 4).exp(), size * draw(generator, 3, 2, 4)
    white = greedy.whiten(rows.view(1, 6, 4)).view(3, 2, 4) * scale[:, None]
    root = torch.linalg.cholesky(white @ white.mT + torch.eye(2))
    heavy = HeavyRows(white, torch.linalg.inv((root + torch.eye(2)) @ root.mT))  # as format 4 stores them
    head, lower = HeadMatrix(greedy, torch.arange(12).view(3, 4), scale=scale, heavy=heavy), torch.linalg.cholesky(h)
    blocks = lower @ torch.diag_embed(scale**-2) @ lower.T + rows.mT @ rows
    v = draw(generator, 3, 4)
    assert_close(head.solve(v.view(1, 12))[0], torch.linalg.solve(blocks, v), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("size", [1, 7850, 300_000, 2_049_000])
@pytest.mark.parametrize("history", [5, 100, 10_000])
def test_budget_stays_within_the_memory_rule(size, history):
    budget = divide_memory(size, history, 4, 4)
    allowed = max(FLOOR_BYTES / 4, (2 * history + 2) * size)
    ring = lambda pairs: pairs * (2 * size + pairs)
    assert ring(budget.pairs_alone) + 2 * size <= allowed
    assert ring(budget.pairs_beside_greedy) + budget.greedy_entries + 9 * size <= allowed
    assert 1 <= budget.pairs_beside_greedy <= budget.pairs_alone <= history
