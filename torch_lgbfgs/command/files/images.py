"""Features of an image folder, from a frozen torchvision backbone, cached on disk."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from .data import Data, checked
from .errors import DataError, reading


def extract(folder: Path, backbone: str, weights: Path | None, cache: Path, device: torch.device) -> Data:
    """`folder` has one subfolder of images for each class. With no `weights`, torchvision downloads its own."""
    try:
        import torchvision
    except ImportError:
        raise DataError(f'{folder}: reading it needs torchvision, the extra "vision" of torch-lgbfgs') from None
    if backbone not in torchvision.models.list_models(torchvision.models):
        raise DataError(f"--backbone {backbone} is no classification model of torchvision, such as resnet18")
    published = torchvision.models.get_model_weights(backbone).DEFAULT
    with reading(folder):
        images = torchvision.datasets.ImageFolder(folder, published.transforms())
    labels = np.array(images.classes)[images.targets]

    files = [Path(name) for name, _ in images.samples] + ([weights] if weights else [])
    with reading(weights or folder):
        stamps = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    path = cache / f"{backbone}-{hashlib.sha256(repr(stamps).encode()).hexdigest()[:16]}.npy"
    if not path.exists():
        with reading(weights or Path(backbone)):
            model = frozen_backbone(torchvision, backbone, weights, published).to(device)
        write_features(model, images, path, device)
    return checked(Data(np.load(path, mmap_mode="r"), labels), path, folder)


def frozen_backbone(torchvision: Any, name: str, weights: Path | None, published: Any) -> torch.nn.Module:
    """The model up to the input of its classifier's last layer."""
    model = torchvision.models.get_model(name, weights=None if weights else published)
    last = next((path for path, m in reversed(list(model.named_modules())) if isinstance(m, torch.nn.Linear)), None)
    if last is None:
        raise DataError(f"--backbone {name} does not end in a linear layer")
    model.set_submodule(last, torch.nn.Identity())
    if weights:
        saved = torch.load(weights, map_location="cpu", weights_only=True)
        missing = model.load_state_dict(saved, strict=False).missing_keys if isinstance(saved, dict) else ["everything"]
        if missing:
            raise DataError(f"{weights}: this is no state_dict of {name}; it lacks {missing[0]}")
    return model.eval()


def write_features(model: torch.nn.Module, images: Any, path: Path, device: torch.device) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, features = path.with_suffix(f".{os.getpid()}.partial"), None
    try:
        for rows in tqdm(torch.arange(len(images)).split(64), "features", unit=" batches"):
            batch = []
            for row in rows.tolist():
                with reading(Path(images.samples[row][0])):
                    batch.append(images[row][0])
            with torch.inference_mode():
                values = model(torch.stack(batch).to(device)).cpu().numpy()
            if features is None:
                features = np.lib.format.open_memmap(partial, "w+", np.float32, (len(images), values.shape[1]))
            features[rows.numpy()] = values
        assert features is not None
        features.flush()
        partial.replace(path)  # so that an interrupted run leaves no cache
    finally:
        partial.unlink(missing_ok=True)
