"""Models whose long side stays on disk."""

import gc
import os
import pickle
import shutil
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from handmade import (
    assert_lists,
    brute_force,
    dense,
    on_store,
    random_model,
    random_posterior,
    ratings,
    run,
)

from bigrank import BigrankError, InputError, load
from bigrank.io import arrays, chunk_cache, handles
from bigrank.io.arrays import Array, ArrayWriter
from bigrank.io.places import place
from bigrank.model import Lines, Posterior, SidePosterior, write_model
from bigrank.model import format as model_format
from bigrank.report import write_report
from bigrank.serve import candidates, ranking, requested


def on_disk(folder, values, chunk=7, repeats=1):
    writer = ArrayWriter(place(folder), values.dtype, chunk, values.shape[1:])
    for _ in range(repeats):
        writer.append(values)
    return Array(place(folder), writer.close())


@pytest.fixture
def small_limits(monkeypatch):
    """Every array with lines is large, and every pass has many steps."""
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 400)
    monkeypatch.setattr(model_format, "_EAGER_BYTES", 0)
    monkeypatch.setattr(chunk_cache, "_DEFAULT_BYTES", 2000)
    monkeypatch.setattr("bigrank.model.lines._SPAN", 37)
    monkeypatch.setattr(candidates, "_LEAST_BAND", 50)
    monkeypatch.setattr(requested, "_PART", 64)
    monkeypatch.setattr(ranking, "_TASK_SCORES", 1)
    monkeypatch.setattr(ranking, "_TASK_ROWS", 16)


@pytest.fixture(params=[(150, 40), (40, 150)], ids=["tall", "wide"])
def saved(request, tmp_path, small_limits):
    """A model in memory, its path, its matrix and its observed entries."""
    truth, observed = ratings(*request.param)
    observed[2:, 20:36] = observed[9] = observed[:, 4] = np.nan
    model = on_store(tmp_path / "s", observed, posterior=random_posterior(*request.param, 3))
    for array in (model.U[9:10], model.row_bias[9:10]):
        array[:] = 0
    model.V[model.col_counts == 0] = model.col_bias[model.col_counts == 0] = 0
    model.save(tmp_path / "m")
    return model, tmp_path / "m", truth, ~np.isnan(observed)


def stayed_on_disk(model):
    parts = [*vars(model.rows).values(), *vars(model.cols).values()]
    for side in (model.posterior.rows, model.posterior.cols):
        parts += [side.mean_lines, side.variance_lines]
    return all(part.on_disk for part in parts)


def test_predictions_equal_the_dense_ones(saved):
    eager, path, truth, _ = saved
    model, (m, n) = load(path), eager.shape
    random = np.random.default_rng(0)
    rows, cols = random.integers(m, size=500), random.integers(n, size=500)
    np.testing.assert_allclose(model.predict(rows, cols), dense(eager)[rows, cols])
    rows[0], cols[1] = m, n
    np.testing.assert_array_equal(model.predict(rows, cols, True), eager.predict(rows, cols, True))
    np.testing.assert_allclose(model.to_dense(), dense(eager))
    rmse = np.sqrt(np.mean((truth - dense(eager)) ** 2))
    assert model.evaluate(truth, memory="1MB")["rmse"] == pytest.approx(rmse)
    assert stayed_on_disk(model)


@pytest.mark.parametrize("top", [3, 1000])
@pytest.mark.parametrize("memory", [None, "50GB"])
def test_lists_equal_brute_force(saved, top, memory, monkeypatch):
    monkeypatch.setattr(candidates, "_MOST_BAND", 50)
    eager, path, _, seen = saved
    model, thin = load(path), eager.col_counts < 5
    lines = brute_force(dense(eager), seen, top, thin)
    assert_lists(model.recommend(top=top, memory=memory), lines)
    asked = [30, 0, 30]
    assert_lists(model.recommend(asked, top), [x for row in asked for x in lines if x[0] == row])
    some = np.flatnonzero(eager.col_counts)
    columns = eager.V[some] * eager.s
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    lines = brute_force(columns @ columns.T, np.eye(len(some), dtype=bool), top, thin[some])
    assert_lists(model.similar(top=top, memory=memory), [(*some[[i, j]], x) for i, j, x in lines])
    assert stayed_on_disk(model)


def test_equal_scores_come_in_column_order_across_bands(tmp_path, small_limits):
    bias = np.random.default_rng(0).integers(0, 3, 600).astype(float)
    eager = random_model(2, 600, 0, col_bias=bias)
    eager.save(tmp_path / "m")
    expected = brute_force(dense(eager), np.zeros((2, 600), bool), 250)
    assert_lists(load(tmp_path / "m").recommend(top=250), expected)


def test_nothing_but_an_attribute_reads_an_array_whole(saved, tmp_path):
    eager, path, truth, _ = saved
    model = replace(load(path), method="other", path=None)
    assert (model.shape, model.is_complex) == (eager.shape, False) and "other" in repr(model)
    model.save(tmp_path / "copy")
    write_report(model, tmp_path / "lazy.html", test=truth)
    write_report(replace(eager, method="other"), tmp_path / "eager.html", test=truth)
    page = (tmp_path / "lazy.html").read_text("utf-8")
    assert page == (tmp_path / "eager.html").read_text("utf-8")
    assert f"median {int(np.median(eager.row_counts))}" in page
    pickled = pickle.dumps(model)
    assert stayed_on_disk(model)
    shutil.rmtree(path)
    for copy in (model, load(tmp_path / "copy"), pickle.loads(pickled)):
        for name in ("U", "V", "row_bias", "col_bias", "row_counts", "col_counts"):
            assert type(getattr(copy, name)) is np.ndarray
            np.testing.assert_array_equal(getattr(copy, name), getattr(eager, name))


@pytest.mark.parametrize("share", [0, 1])
def test_a_model_can_be_saved_and_folded_in_over_itself(saved, tmp_path, monkeypatch, share):
    monkeypatch.setattr(handles, "_SHARE", share)
    eager, path, _, _ = saved
    model = load(path)
    model.save(path, force=True)
    np.testing.assert_array_equal(model.to_dense(), eager.to_dense())
    (tmp_path / "new.csv").write_text("row,col,value\n900,1,2.5\n900,2,4\n")
    run("fold-in", path, tmp_path / "new.csv", "-o", path, "--force")
    np.testing.assert_allclose(
        load(path).to_dense(), eager.fold_in(tmp_path / "new.csv").to_dense()
    )


@pytest.mark.skipif(sys.platform == "win32", reason="no files are kept open")
def test_open_files_outlive_a_replaced_folder(saved, monkeypatch):
    monkeypatch.setattr(handles, "_SHARE", 1)
    eager, path, _, _ = saved
    gc.collect()
    before, model = len(handles._descriptors), load(path)
    random_model(*eager.shape, seed=1).save(path, force=True)
    np.testing.assert_array_equal(model.to_dense(), eager.to_dense())
    del model
    assert len(handles._descriptors) == before


def test_without_open_files_a_replaced_folder_is_an_error(saved, monkeypatch):
    monkeypatch.setattr(handles, "_SHARE", 0)
    eager, path, _, _ = saved
    model = load(path)
    replace(eager, U=-eager.U).save(path, force=True)
    with pytest.raises(InputError, match="replaced, moved or deleted"):
        model.predict(0, 0)
    shutil.rmtree(path)
    with pytest.raises(InputError, match="replaced, moved or deleted"):
        model.save(path)


@pytest.mark.parametrize("lost", [False, True])
def test_a_damaged_chunk_is_named_when_it_is_read(saved, tmp_path, lost):
    eager, path, _, _ = saved
    chunk = path / "U" / "c" / "1" / "0"
    chunk.unlink() if lost else chunk.write_bytes(chunk.read_bytes()[:-1])
    model = load(path)
    assert model.predict(0, 0) == eager.predict(0, 0)
    for read in (lambda: model.predict(20, 0), lambda: model.U, lambda: model.save(tmp_path / "c")):
        with pytest.raises(InputError, match=r"U.c.1.0 (is missing|fails its checksum)"):
            read()


def test_values_on_disk_are_checked_as_they_are_read(tmp_path, small_limits):
    U, counts = random_model().U, np.ones(30, int)
    U[20], counts[10] = np.nan, -1
    parts = {"U": U, "row_counts": counts}
    model = random_model(**{name: on_disk(tmp_path / "m" / name, x) for name, x in parts.items()})
    assert np.isfinite(model.predict(0, 0))
    with pytest.raises(BigrankError, match="U holds NaN"):
        model.predict(20, 0)
    with pytest.raises(BigrankError, match="holds a negative value"):
        model.predict(10, 0)
    with pytest.raises(BigrankError, match="U holds NaN"):
        model.save(tmp_path / "copy")
    with pytest.raises(BigrankError, match="expected shape"):
        random_model(V=on_disk(tmp_path / "V", U))
    write_model(model, str(tmp_path / "m"))
    with pytest.raises(InputError, match="is damaged: the model's U holds NaN"):
        load(tmp_path / "m").predict(20, 0)


def test_an_array_in_place_is_not_written_again_and_keeps_its_owner(tmp_path):
    class Owner:
        pass

    eager = random_model()
    U, V = on_disk(tmp_path / "m" / "U", eager.U), on_disk(tmp_path / "elsewhere", eager.V)
    V.owner = Owner()
    owner, model = weakref.ref(V.owner), replace(eager, U=U, V=V)
    del V
    os.utime(chunk := tmp_path / "m" / "U" / "c" / "0" / "0", (0, 0))
    write_model(model, str(tmp_path / "m"))
    assert chunk.stat().st_mtime == 0 and owner() is not None
    np.testing.assert_array_equal(load(tmp_path / "m").to_dense(), eager.to_dense())
    del model
    assert owner() is None


def test_a_slice_reads_only_its_chunks(tmp_path):
    values = np.arange(60.0).reshape(30, 2)
    array = on_disk(tmp_path / "a", values)
    (tmp_path / "a" / "c" / "0" / "0").unlink()
    for start, stop in [(7, 14), (8, 9), (13, 22), (27, 99), (3, 3), (40, 50)]:
        np.testing.assert_array_equal(array.slice(start, stop), values[start:stop])


def test_the_cache_stays_bounded_under_threads(tmp_path, small_limits):
    values = np.arange(1.0, 1001)
    lines = Lines(on_disk(tmp_path / "a", values, chunk=20))
    asked = np.random.default_rng(0).integers(-1, 1000, (40, 30))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lines.take, asked))
    np.testing.assert_array_equal(found, asked + 1)
    assert 0 < sum(chunk.nbytes for chunk in lines._chunks.held.values()) <= 2000


# A child's ru_maxrss starts from its parent's, and VmHWM does not.
MEASURED = """
import atexit, sys
atexit.register(lambda: print(open("/proc/self/status").read(), file=sys.stderr))
from bigrank.cli import main
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("wide", [False, True])
def test_commands_keep_a_budget_far_below_the_size_of_the_model(tmp_path, wide):
    """Each of the long side's three tables takes over 500 MB in memory, and little on disk."""
    chunk, repeats, rank, budget = 2**14, 128, 31, 400 * 10**6
    short, lines = (
        random_model(40, 40, rank, posterior=random_posterior(40, 40, rank)),
        chunk * repeats,
    )
    side, factor = ("col", "V") if wide else ("row", "U")

    def long(name, *width):
        return on_disk(tmp_path / "m" / name, np.full((chunk, *width), 0.5), chunk, repeats)

    ones = np.ones(rank + 1)
    tables = (long(f"{side}_{name}", rank + 1) for name in ("mean", "variance"))
    sides = [SidePosterior(*tables, ones, ones), short.posterior.cols][:: -1 if wide else 1]
    parts = {factor: long(factor, rank), f"{side}_bias": long(f"{side}_bias")}
    parts[f"{side}_ids"] = short.row_ids.positions(lines)
    model = replace(short, **parts, posterior=Posterior(3.0, 2.0, 0.4, *sides))
    write_model(model, str(tmp_path / "m"))
    rows, cols = (np.random.default_rng(0).integers(size, size=20_000) for size in model.shape)
    pq.write_table(
        pa.table({"row": rows, "col": cols, "value": rows * 0.5}), tmp_path / "t.parquet"
    )
    for args in ("evaluate m t.parquet", "predict m t.parquet --std", "recommend m --row 7"):
        command = [sys.executable, "-c", MEASURED, *args.split(), "--memory", str(budget)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert 1024 * int(done.stderr.partition("VmHWM:")[2].split()[0]) < budget, args


@pytest.mark.parametrize("share", [0, 1])
def test_folding_into_large_arrays_equals_folding_into_small_ones(saved, monkeypatch, share):
    eager, path, truth, _ = saved
    m, n = eager.shape
    steps = [
        ([(m + 1, 1, 2.0), (m, 2, 4.0), (m, 3, 1.0)], {}),
        ([(3, n, 2.0), (m, n, 5.0)], {"axis": "cols"}),
        ([(m, 5, 3.0), (30, 6, 1.0), (3, 1, 5.0)], {"update": True}),
        ([(7, col, truth[7, col]) for col in range(9)], {"replace": True}),
    ]
    monkeypatch.setattr(handles, "_SHARE", share)
    model = load(path)
    for source, options in steps:
        model = model.fold_in(source, **options)
        model.save(path, force=True)
    assert model.rows.factors.on_disk and model.cols.factors.on_disk
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 10**6)
    for source, options in steps:
        eager = eager.fold_in(source, **options)
    rows, cols = np.indices(eager.shape).reshape(2, -1)
    found = model.predict(rows, cols, True)
    np.testing.assert_allclose(found, eager.predict(rows, cols, True), atol=1e-9)
    np.testing.assert_array_equal(found, load(path).predict(rows, cols, True))
    np.testing.assert_array_equal(found, pickle.loads(pickle.dumps(model)).predict(rows, cols, 1))
    np.testing.assert_allclose(dense(model), dense(eager), atol=1e-9)
