"""Parameters as one real vector: in their order, each row by row, whatever its strides."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

# These compile a graph for each new shape, and the memory's shapes change all the time. So it lives on the CPU.
TRACING_DEVICES = ("lazy", "xla")
# Up to so many coordinates, a whole Jacobian or Hessian is taken, at about a call each. More slow small networks.
FEW = 24


def max_abs(vector: Tensor) -> float:
    least, most = (vector.abs() if vector.is_complex() else vector).aminmax()
    return torch.maximum(most, -least).item()


def as_real(tensor: Tensor) -> Tensor:
    """View each complex entry as two real ones, on a new last axis."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(tensor: Tensor) -> int:
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def kinds(params: Sequence[Tensor]) -> list[tuple[object, ...]]:
    return [(p.shape, p.dtype, p.device) for p in params]


class FlatParameters:
    """The parameters that move. Vectors are float64 if any parameter is, and otherwise float32."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params = list(params)
        self.sizes = [real_size(p) for p in params]
        self.offsets = [0, *accumulate(self.sizes)]
        self.size = self.offsets[-1]
        self.device = torch.device("cpu") if params[0].device.type in TRACING_DEVICES else params[0].device
        precisions = [torch.finfo(p.dtype) for p in params]
        self.dtype = torch.float64 if any(info.bits == 64 for info in precisions) else torch.float32
        self.eps = max(info.eps for info in precisions)  # of the coarsest parameter
        self.least_itemsize = min(info.bits for info in precisions) // 8
        self._kinds = kinds(params)
        self._is_one_vector = self._kinds == [((self.size,), self.dtype, self.device)]

    def matches(self, params: Sequence[Tensor]) -> bool:
        """Whether these are the same parameters, and have not been cast, moved or resized since."""
        return all(a is b for a, b in zip(params, self.params, strict=True)) and kinds(params) == self._kinds

    def zeros(self, size: int | None = None) -> Tensor:
        return torch.zeros(self.size if size is None else size, dtype=self.dtype, device=self.device)

    def units(self, coordinates: Tensor) -> Tensor:
        """Return the unit vectors of these coordinates, as rows."""
        return self.zeros(0).new_zeros(len(coordinates), self.size).scatter_(1, coordinates[:, None], 1)

    def span(self, number: int) -> slice:
        """Return where a parameter lies in the flat vector."""
        return slice(*self.offsets[number : number + 2])

    def join(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """Return a new vector from one tensor for each parameter. None stands for zeros."""
        if self._is_one_vector and (only := tensors[0]) is not None and not only.is_sparse:
            return only.clone()
        pieces = []
        for tensor, size in zip(tensors, self.sizes, strict=True):
            if tensor is None:
                tensor = self.zeros(size)
            if tensor.layout != torch.strided:
                tensor = tensor.to_dense()
            tensor = as_real(tensor)
            if tensor.dtype != self.dtype or tensor.device != self.device:
                tensor = tensor.to(self.device, self.dtype)
            pieces.append(tensor.flatten())
        return torch.cat(pieces)

    def split(self, vector: Tensor) -> list[Tensor]:
        """The inverse of `join`, in the vector's precision."""
        if self._is_one_vector:
            return [vector]
        pieces = vector.split_with_sizes(self.sizes) if len(self.sizes) > 1 else (vector,)
        return [
            (torch.complex(piece[0::2], piece[1::2]) if p.is_complex() else piece).view_as(p)
            for piece, p in zip(pieces, self.params, strict=True)
        ]

    def per_coordinate(self, values: Sequence[float]) -> float | Tensor:
        """Turn one value for each parameter into a number or a vector that can multiply the flat vector."""
        if len(set(values)) == 1:
            return values[0]
        return torch.cat([self.zeros(size).fill_(value) for size, value in zip(self.sizes, values, strict=True)])

    def read(self) -> Tensor:
        return self.join(self.params)

    def write(self, vector: Tensor) -> None:
        for p, piece in zip(self.params, self.split(vector), strict=True):
            p.copy_(piece)
