"""Features of images, and predictions for a folder of them."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

from torch_lgbfgs import command
from torch_lgbfgs.command.files.backbones import frozen_backbone
from torch_lgbfgs.command.files.errors import DataError
from torch_lgbfgs.command.files.images import read_image

torchvision = pytest.importorskip("torchvision")
Image = pytest.importorskip("PIL.Image")


@pytest.mark.parametrize("suffix", ["png", "tif", "pgm"])
def test_a_16_bit_image_reads_as_its_8_bit_copy(suffix, tmp_path):
    pixels = np.arange(256).reshape(16, 16)
    Image.fromarray((257 * pixels).astype(np.uint16)).save(tmp_path / f"a.{suffix}")
    assert np.array_equal(read_image(tmp_path / f"a.{suffix}"), np.dstack([pixels] * 3))


def test_an_image_of_floats_is_refused(tmp_path):
    Image.fromarray(np.ones((4, 4), np.float32)).save(tmp_path / "a.tif")
    with pytest.raises(DataError, match="8 or 16 bits"):
        read_image(tmp_path / "a.tif")


def compare_with_download(name, saved, size, tmp_path, monkeypatch):
    published = torchvision.models.get_model_weights(name).DEFAULT
    torch.save(saved, tmp_path / "w.pt")
    monkeypatch.setattr(type(published), "get_state_dict", lambda *_, **__: dict(saved))
    x = torch.rand(2, 3, size, size)
    with torch.no_grad():
        ours, theirs = (frozen_backbone(torchvision, name, path, published)(x) for path in (tmp_path / "w.pt", None))
    assert theirs.std(0).max() > 0 and torch.equal(ours, theirs)


@pytest.mark.parametrize("name", ["googlenet", "inception_v3", "densenet121"])
def test_a_file_of_weights_gives_the_features_of_a_download(name, tmp_path, monkeypatch):
    model = torchvision.models.get_model(name, **({} if "dense" in name else {"init_weights": False}))
    for module in model.modules():
        if isinstance(module, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(module.weight)
    entries = ((key, value) for key, value in model.state_dict().items() if "num_batches" not in key)
    saved = {re.sub(r"(layer\d+\.[a-z]+)(\d)", r"\1.\2", key): value for key, value in entries}
    compare_with_download(name, saved, 80, tmp_path, monkeypatch)


def test_a_transformer_takes_the_image_size_of_its_published_weights(tmp_path, monkeypatch):
    module = torchvision.models.vision_transformer
    narrow = {"num_layers": 1, "num_heads": 1, "hidden_dim": 8, "mlp_dim": 8}
    real = module.VisionTransformer
    monkeypatch.setattr(module, "VisionTransformer", lambda **options: real(**options | narrow))
    saved = real(image_size=518, patch_size=14, **narrow).state_dict()
    compare_with_download("vit_h_14", saved, 518, tmp_path, monkeypatch)


def test_the_weights_of_a_deeper_model_are_refused(tmp_path):
    torch.save(torchvision.models.resnet34().state_dict(), tmp_path / "w.pt")
    with pytest.raises(DataError, match="no state_dict of resnet18; it also has layer1.2"):
        frozen_backbone(torchvision, "resnet18", tmp_path / "w.pt", None)


def test_a_folder_of_unlabelled_images_gets_a_prediction_for_each(run, tmp_path):
    shades = {f"train/{name}/{n}.png": shade + n for name, shade in (("dark", 10), ("light", 230)) for n in range(4)}
    for name, shade in (shades | {"new/b.png": 20, "new/a.JPG": 220, "new/more/c.png": 5}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (20, 20), shade).save(tmp_path / name)
    (tmp_path / "new/notes.txt").write_text("no image")
    torch.save(torchvision.models.resnet18().state_dict(), tmp_path / "w.pt")
    run(command, "train", "--weights", "w.pt", "--penalties", 0.1)
    run(command, "new", "--weights", "w.pt", "--head", "results/head.pt", "--predictions", "p.csv")
    found = pd.read_csv(tmp_path / "p.csv")[["id", "label"]].to_numpy().tolist()
    assert found == [["a.JPG", "light"], ["b.png", "dark"], ["more/c.png", "dark"]]
