"""The cache of compiled kernels never gives old or damaged code, and never ends a run."""

import errno
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

import bigrank
from bigrank.kernels.compile import kernel

VALUES = np.array([1.0, 2.0])


def first(values):
    return values[0]


def compilations(values=VALUES):
    """Call a kernel as a new process would."""
    with event.install_recorder("numba:compile") as recorder:
        assert kernel(first)(values) == 1
    return len(recorder.buffer) // 2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compilations() == 1
    return next(tmp_path.iterdir())


def test_each_type_and_layout_is_compiled_once(folder):
    square, fixed = np.ones((2, 2)), VALUES.copy()
    fixed.flags.writeable = False
    kinds = [VALUES.astype(np.float32), square[:, 0], fixed]
    assert [compilations(values) for values in kinds * 2] == [1, 1, 1, 0, 0, 0]
    # One entry for each index, so that processes cannot mix up their numbers.
    assert len(list(folder.glob("*.nbi"))) == len(list(folder.glob("*.nbc"))) == 4


DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "ending in zeros": lambda data: data[: len(data) // 2].ljust(len(data), b"\0"),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc", "sum"])
def test_a_damaged_file_is_replaced(folder, suffix, damage):
    (file,) = folder.glob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize("suffix", ["nbi", "nbc", "sum"])
def test_a_file_that_cannot_be_read_or_replaced_costs_a_compilation(folder, suffix):
    (file,) = folder.glob(f"*.{suffix}")
    file.unlink()
    file.mkdir()
    assert compilations() == 1


def test_a_full_disk_costs_one_compilation_and_a_note(folder, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(os, "replace", full)
    with caplog.at_level(logging.INFO, "bigrank"):
        assert compilations(VALUES.astype(np.int8)) == 1
    assert "Disk quota exceeded" in caplog.text and "NUMBA_CACHE_DIR" in caplog.text


def test_an_upgrade_and_another_processor_get_their_own_code(tmp_path):
    """The kernel's own file stays the same throughout."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(bigrank.__file__).parent, tmp_path / "bigrank", ignore=ignored)
    kernels = tmp_path / "bigrank/kernels"
    (kernels / "trial.py").write_text(
        "from bigrank.kernels.compile import kernel\n"
        "from bigrank.kernels.tiles import PANEL\n"
        "def panel(): return PANEL\n"
        "print(kernel(panel)())\n"
    )

    def run(**settings):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")} | settings
        command = [sys.executable, "-B", "-m", "bigrank.kernels.trial"]
        shown = subprocess.check_output(command, cwd=tmp_path, env=environment)
        return int(shown), len(list(kernels.glob("__pycache__/*.nbi")))

    assert run() == (48, 1)
    assert run(NUMBA_CPU_NAME="generic") == (48, 2)
    tiles = kernels / "tiles.py"
    tiles.write_text(tiles.read_text().replace("PANEL = 48", "PANEL = 96"))
    assert run() == (96, 1)
