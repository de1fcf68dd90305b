"""Features of an image folder, from a frozen torchvision backbone, cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from .backbones import frozen_backbone
from .data import Data, checked
from .errors import DataError, reading
from .output import replacing

BATCH = 64  # images; more are faster on a GPU, and take more memory
RECIPE = 2  # it names the cached features; raise it whenever the same files would give other features


def extract(
    folder: Path, backbone: str, weights: Path | None, cache: Path, device: torch.device, is_labelled: bool = True
) -> Data:
    """A labelled `folder` has a subfolder of images for each class. With no `weights`, torchvision fetches its own."""
    try:
        import torchvision
    except ImportError:
        raise DataError(f'{folder}: reading it needs torchvision, the extra "vision" of torch-lgbfgs') from None
    if backbone not in torchvision.models.list_models(torchvision.models):
        raise DataError(f"--backbone {backbone} is no classification model of torchvision, such as resnet18")
    published = torchvision.models.get_model_weights(backbone).DEFAULT
    with reading(folder):
        if is_labelled:
            found = torchvision.datasets.ImageFolder(folder)
            images, labels = [Path(name) for name, _ in found.samples], np.array(found.classes)[found.targets]
        else:
            images = sorted(file for file in folder.rglob("*") if torchvision.datasets.folder.is_image_file(file.name))
            labels = np.zeros(len(images), int)
    if not images:
        raise DataError(f"{folder}: it holds no images")

    files = images + ([weights] if weights else [])
    with reading(weights or folder):
        stamps = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    path = cache / f"{backbone}-{hashlib.sha256(repr((RECIPE, stamps)).encode()).hexdigest()[:16]}.npy"
    if not path.exists():
        with reading(weights or Path(backbone)):
            model = frozen_backbone(torchvision, backbone, weights, published).to(device)
        transform = published.transforms()
        read = lambda image: transform(read_image(image))
        write_features(model, images, read, path, device)
    ids = pd.Series([image.relative_to(folder).as_posix() for image in images])
    return checked(Data(np.load(path, mmap_mode="r"), labels, ids=ids), path, folder)


def read_image(path: Path) -> Any:
    """Return an 8-bit RGB image. Pillow's own conversion would clip deeper pixels at 255."""
    from PIL import Image

    with Image.open(path) as image:
        if image.mode[0] not in "IF":
            return image.convert("RGB")
        pixels = np.asarray(image)
    if pixels.dtype.kind == "f" or pixels.min() < 0 or pixels.max() >= 2**16:
        raise DataError(f"{path}: its pixels have no fixed range; save it with 8 or 16 bits")
    return Image.fromarray((pixels / 257).round().astype(np.uint8)).convert("RGB")


def write_features(
    model: torch.nn.Module, images: list[Path], read: Callable[[Path], torch.Tensor], path: Path, device: torch.device
) -> None:
    """Append the features batch by batch. A full disk would kill a process that writes to a memory map."""
    with replacing(path) as partial, partial.open("wb") as file:
        for start in tqdm(range(0, len(images), BATCH), "features", unit=" batches"):
            batch = []
            for image in images[start : start + BATCH]:
                with reading(image):
                    batch.append(read(image))
            with torch.inference_mode():
                values = model(torch.stack(batch).to(device)).cpu().numpy().astype("<f4")
            if not start:
                header = {"descr": "<f4", "fortran_order": False, "shape": (len(images), values.shape[1])}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(values.tobytes())
