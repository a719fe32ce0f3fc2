"""The examples, the manual of `recover`, and the quick run of the nuclear-norm experiments."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.distance import pdist

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")


def example(name):
    return runpy.run_path(ROOT / "examples" / f"{name}.py")


def run_script(path, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [path.name, *map(str, arguments)])
    monkeypatch.syspath_prepend(path.parent)
    runpy.run_path(str(path), run_name="__main__")


def test_system_realisation():
    names = example("system_realisation")
    np.testing.assert_allclose(np.poly(names["main"]()), np.poly(names["POLES"]), atol=1e-4)


def test_points_from_distances():
    points, found = example("points_from_distances")["main"]()
    np.testing.assert_allclose(pdist(found), pdist(points), atol=1e-7)


def test_single_pixel_camera():
    image, found = example("single_pixel_camera")["main"]()
    np.testing.assert_allclose(found, image, atol=1e-6)


def test_inpainting(tmp_path, monkeypatch):
    image = example("inpainting")["sunset"]().round().astype(np.uint8)
    before, after = tmp_path / "before.png", tmp_path / "after.png"
    Image.fromarray(image).save(before)
    run_script(ROOT / "examples" / "inpainting.py", monkeypatch, before, after)
    error = np.linalg.norm(np.asarray(Image.open(after), float) - image)
    # What filling half the pixels with their row's true mean would leave.
    assert 0 < error < np.linalg.norm(image - image.mean(axis=1, keepdims=True)) / 2**0.5


def test_the_manual():
    manual = (ROOT / "docs" / "recover.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", manual, re.S)
    assert blocks and all("assert" in block for block in blocks)
    exec("\n".join(blocks), {})


def test_the_quick_experiments(tmp_path, monkeypatch):
    with pytest.raises(SystemExit, match="0"):
        arguments = "nuclear-norm", "--quick", "--out", tmp_path
        run_script(ROOT / "scripts" / "reproduce.py", monkeypatch, *arguments)
    text = (tmp_path / "nuclear-norm.md").read_text(encoding="utf-8")
    few, enough = (float(row.split("|")[4]) for row in re.findall(r"\| Gaussian .*", text))
    assert enough < 1e-3 < few
    assert "| 2: 2, 3: 0 |" in text
    assert all(Image.open(tmp_path / f"nuclear-norm-{n}.png").width for n in ("logo", "transition"))
