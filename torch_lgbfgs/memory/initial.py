"""The initial matrix B: greedy blocks on the coordinates of each head, and a diagonal on the others."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .coordinates import Centre, Unseen
from .greedy import GreedyMemory
from .heavy import HeavyRows
from .span import SpanMatrix
from .state import State, copies, placed


@dataclass
class HeadMatrix:
    """A head's preconditioner, whose inverse is G⁻ᵀ (mixing ⊗ I) G⁻¹.

    G⁻¹ whitens by `greedy`, then by `scale`, and then by `heavy`.
    """

    greedy: GreedyMemory  # one block for each output, or one that all outputs share
    index: Tensor  # (outputs, width): where each block's coordinates lie in the flat vector
    # A loss such as softmax ignores a shift of all outputs, so that direction has its own curvature.
    shift_reciprocal: Tensor | None = None  # (width,)
    mixing: Tensor | None = None  # (outputs, outputs): outputs that are confused are cheap to move together
    scale: Tensor | None = None  # (outputs, width); only a checkpoint up to format 4 has this or the next
    heavy: HeavyRows | None = None
    origin: Tensor | None = None  # (2, width): the means that centred features lack, and 1 at their bias
    shift_correction: Tensor | None = None  # (width,): its square is subtracted from `shift_reciprocal`

    @property
    def entries(self) -> int:
        others = (self.mixing, self.scale, *(self.heavy or ()))
        return self.greedy.entries + sum(tensor.numel() for tensor in others if tensor is not None)

    def state(self) -> State:
        state = copies(index=self.index, shift_reciprocal=self.shift_reciprocal, mixing=self.mixing, scale=self.scale)
        state |= copies(origin=self.origin, shift_correction=self.shift_correction)
        heavy = {} if self.heavy is None else {"heavy": copies(**self.heavy._asdict())}
        return state | heavy | {"greedy": self.greedy.state()}

    @classmethod
    def load(cls, state: State, like: Tensor) -> "HeadMatrix":
        greedy = GreedyMemory.load(state["greedy"], like)
        heavy = state.get("heavy") and HeavyRows(*(placed(state["heavy"][key], like) for key in HeavyRows._fields))
        tensors = {key: placed(state[key], like) for key in state.keys() - {"greedy", "heavy"}}
        return cls(greedy, heavy=heavy, **tensors)

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """As `InitialMatrix.solve`, but the solution is shaped like `index`."""
        inside = vectors.index_select(1, self.index.view(-1)).view(-1, *self.index.shape)
        if self.shift_reciprocal is not None:
            shift = inside.mean(1)
            inside -= shift[:, None]
        white = self._whiten(inside)
        mixed = white if self.mixing is None else self.mixing @ white
        solved, square = self._unwhiten(mixed[0]), (white[-1] * mixed[-1]).sum()
        if self.shift_reciprocal is not None:
            solved_shift, part = self._solve_shift(shift)
            square += len(self.index) * part
            solved = solved + (solved_shift - solved.mean(0))
        return solved, square

    def _solve_shift(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Solve for a common shift of all logits. Only the penalty curves it, and that is diagonal before centring."""
        assert self.shift_reciprocal is not None
        if self.origin is not None:
            means, bias = self.origin
            shift = shift.addr(shift @ bias, means)
        solved = shift * self.shift_reciprocal
        if self.shift_correction is not None:
            solved.addr_(shift @ self.shift_correction, self.shift_correction, alpha=-1)
        move = solved[0] if self.origin is None else solved[0].addcmul(solved[0].dot(means), bias)
        return move, torch.dot(solved[-1], shift[-1])

    def _whiten(self, vectors: Tensor) -> Tensor:
        """Multiply by G⁻¹. `vectors` are shaped (any, outputs, width)."""
        if self.greedy.blocks > 1:
            return self.greedy.whiten(vectors.transpose(0, 1).contiguous()).transpose(0, 1)
        white = self.greedy.whiten(vectors.flatten(0, 1)[None]).reshape(vectors.shape)
        white = white if self.scale is None else white * self.scale
        return white if self.heavy is None else self.heavy.whiten(white.transpose(0, 1).contiguous()).transpose(0, 1)

    def _unwhiten(self, vector: Tensor) -> Tensor:
        vector = vector if self.heavy is None else self.heavy.unwhiten(vector[:, None].contiguous())[:, 0]
        vector = vector if self.scale is None else vector * self.scale
        return self.greedy.unwhiten(vector.reshape(self.greedy.blocks, -1, self.greedy.size)).reshape(self.index.shape)


@dataclass
class InitialMatrix:
    heads: list[HeadMatrix | SpanMatrix]
    reciprocal: Tensor  # (d,): 1 / curvature outside the blocks, and 0 inside
    unseen: list[Unseen] = field(default_factory=list)
    centres: list[Centre] = field(default_factory=list)

    @property
    def entries(self) -> int:
        return sum(head.entries for head in self.heads) + sum(some.basis.numel() for some in self.unseen)

    def state(self) -> State:
        parts = {key: [copies(**some._asdict()) for some in getattr(self, key)] for key in ("unseen", "centres")}
        return parts | {"heads": [head.state() for head in self.heads]} | copies(reciprocal=self.reciprocal)

    @classmethod
    def load(cls, state: State, like: Tensor) -> "InitialMatrix":
        records = lambda kind, key: [
            kind(*(placed(some[k], like) for k in kind._fields)) for some in state.get(key, ())
        ]
        heads = [(HeadMatrix if "greedy" in head else SpanMatrix).load(head, like) for head in state["heads"]]
        return cls(heads, placed(state["reciprocal"], like), records(Unseen, "unseen"), records(Centre, "centres"))

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For a matrix with first row r and last row y: B⁻¹r, and y·B⁻¹y, which takes half a solve."""
        if not (self.unseen or self.centres):
            return self._solve(vectors)
        vectors = vectors.clone()
        parts = [some.take_from(vectors) for some in self.unseen]
        for centre in self.centres:
            centre.of_gradients(vectors)
        solution, square = self._solve(vectors)
        for centre in self.centres:
            centre.of_move(solution)
        for some, part in zip(self.unseen, parts, strict=True):
            some.take_from(solution[None])
            some.add_to(solution[None], part[:1] * some.reciprocal)
            square = square + part[-1].square().sum() * some.reciprocal
        return solution, square

    def lost_directions(self, gradient: Tensor) -> list[Tensor]:
        """Return the gradient's part in the directions that were taken for unseen, though rounding may hide them."""
        rest = gradient[None].clone()
        parts = []
        for some in self.unseen:
            some.add_to(part := torch.zeros_like(rest), some.take_from(rest))
            parts.append(part[0])
        return parts

    def _solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        outside = vectors * self.reciprocal
        solution, square = outside[0], torch.dot(outside[-1], vectors[-1])
        for head in self.heads:
            solved, part = head.solve(vectors)
            solution.scatter_(0, head.index.view(-1), solved.reshape(-1))
            square += part
        return solution, square


def assembled(heads: list[HeadMatrix | SpanMatrix], diagonal: Tensor, typical: Tensor | float) -> InitialMatrix:
    """Join the heads' blocks and the Hessian's diagonal outside them. A typical entry replaces any 0 there."""
    if sum(head.index.numel() for head in heads) == len(diagonal):
        return InitialMatrix(heads, torch.zeros_like(diagonal))
    reciprocal = torch.where(diagonal > 0, diagonal, typical).reciprocal_()
    for head in heads:
        reciprocal.index_fill_(0, head.index.flatten(), 0)
    return InitialMatrix(heads, reciprocal)
