"""A torchvision model without its classifier, from published weights or from a file of them."""

import re
from pathlib import Path
from typing import Any

import torch

from .errors import DataError


def frozen_backbone(torchvision: Any, name: str, weights: Path | None, published: Any) -> torch.nn.Module:
    """Return the model up to the input of its classifier's last layer."""
    options = options_of(name, published) if weights else {"weights": published}
    model = torchvision.models.get_model(name, **options)
    last = next((path for path, m in reversed(list(model.named_modules())) if isinstance(m, torch.nn.Linear)), None)
    if last is None:
        raise DataError(f"--backbone {name} does not end in a linear layer")
    model.set_submodule(last, torch.nn.Identity())
    if weights and (problem := load_weights(model, weights, last.split(".")[0])):
        raise DataError(f"{weights}: this is no state_dict of {name}; {problem}")
    return model.eval()


def options_of(name: str, published: Any) -> dict[str, Any]:
    """Return the arguments that torchvision sets by itself when it loads the published weights."""
    if name in ("googlenet", "inception_v3"):
        return {"transform_input": True, "aux_logits": False, "init_weights": False}
    return {"image_size": published.meta["min_size"][0]} if name.startswith("vit_") else {}


def load_weights(model: torch.nn.Module, path: Path, classifier: str) -> str | None:
    """Return what is wrong with the file, if anything is. It may hold another classifier, and other heads beside."""
    saved = torch.load(path, map_location="cpu", weights_only=True)
    if not isinstance(saved, dict):
        return f"it holds a {type(saved).__name__}"
    for key in list(saved):  # DenseNet's published files have "norm.1" where its modules have "norm1"
        saved[re.sub(r"(denselayer\d+\.\w+)\.(\d\.)", r"\1\2", key)] = saved.pop(key)
    try:
        missing, unexpected = model.load_state_dict(saved, strict=False)
    except RuntimeError as error:
        return str(error).splitlines()[1].strip()
    body = {name for name, _ in model.named_children()} - {classifier}
    surplus = [key for key in unexpected if key.split(".")[0] in body]
    return f"it lacks {missing[0]}" if missing else f"it also has {surplus[0]}" if surplus else None
