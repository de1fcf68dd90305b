"""What is saved: tensors and plain values, which `torch.load(weights_only=True)` accepts."""

from typing import Any

from torch import Tensor

State = dict[str, Any]


def copies(**tensors: Tensor | None) -> State:
    return {key: tensor.clone() for key, tensor in tensors.items() if tensor is not None}


def placed(tensor: Tensor, like: Tensor) -> Tensor:
    """Return a copy on the device of `like`. Unless it holds indices, the copy also gets that dtype."""
    return tensor.to(like.device, like.dtype if tensor.is_floating_point() else None, copy=True)
