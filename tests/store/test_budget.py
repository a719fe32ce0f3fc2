import psutil
import pytest

from bigrank import budget
from bigrank.budget import format_bytes, memory_budget, spare
from bigrank.errors import InputError


def test_sizes():
    asked = ["2GB", " 1.5 gib ", "500M", "2e9", 10**8, 2e9]
    sizes = [2 * 10**9, 3 * 2**29, 5 * 10**8, 2 * 10**9, 10**8, 2 * 10**9]
    assert [memory_budget(one) for one in asked] == sizes
    assert [format_bytes(n) for n in (12, 999_999, 1.5e9)] == ["12 bytes", "1 MB", "1.5 GB"]
    assert spare(1) == 0 < spare(10**12) < 10**12


@pytest.mark.parametrize("memory", ["", "lots", "-1GB", "2", "0GB", "2 GB 3", 0, float("nan")])
def test_bad_sizes(memory):
    with pytest.raises(InputError, match="such as 2GB"):
        memory_budget(memory)


def test_the_default_is_half_of_the_tightest_limit(tmp_path, monkeypatch):
    files = {
        "cgroup": "0::/job/step\n4:memory:/old\n3:cpu:/other\n",
        "job/step/memory.max": "max\n",
        "job/memory.max": "600000000\n",
        "memory/old/memory.limit_in_bytes": "800000000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    limits = budget._cgroup_limits(tmp_path / "cgroup", tmp_path)
    assert limits == [600_000_000, 800_000_000]
    monkeypatch.setattr(budget, "_cgroup_limits", lambda: limits)
    assert memory_budget(None) == 300_000_000
    monkeypatch.setattr(budget, "_cgroup_limits", list)
    assert memory_budget(None) == psutil.virtual_memory().total // 2
