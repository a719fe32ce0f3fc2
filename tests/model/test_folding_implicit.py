"""Folding into a model of implicit feedback."""

from pathlib import Path

import numpy as np
import pytest
from handmade import dense, run

import bigrank
from bigrank.serve import load

AXES = ["rows", "cols"]


def plays(m=150, n=60):
    random = np.random.default_rng(0)
    tastes = random.gamma(0.3, size=(m, 4)) @ random.gamma(0.3, size=(4, n))
    return random.poisson(tastes + 0.05).astype(float)


COUNTS = plays()


def triples(counts):
    return *np.nonzero(counts), counts[np.nonzero(counts)]


def fitted(counts, **options):
    return bigrank.fit(counts, rank=5, implicit=True, reg=0.02, unobserved_weight=0.1, **options)


@pytest.fixture(scope="module")
def model():
    return fitted(COUNTS)


def lists(model):
    table = model.recommend(range(len(COUNTS)), 10, include_seen=True)
    return np.reshape(table["col"], (-1, 10))


@pytest.mark.parametrize("axis", AXES)
def test_lines_folded_in_with_their_training_entries_keep_their_lists(model, axis):
    again = model.fold_in(triples(COUNTS), replace=True, axis=axis)
    shared = [len({*old} & {*new}) for old, new in zip(lists(model), lists(again), strict=True)]
    assert np.mean(shared) > 9.5
    assert np.linalg.norm(dense(again) - dense(model)) < 0.03 * np.linalg.norm(dense(model))


def solved(counts, others, other_counts, weights, damping):
    """The line that minimises the objective of docs/implicit.md, given the other side's factors."""
    confidence = np.sqrt(np.log2(1 + counts / weights.unit))
    w = weights.scale * confidence / np.count_nonzero(counts) ** damping[0]
    w /= np.maximum(other_counts, 1) ** damping[1]
    ridge = weights.reg * (w.sum() + weights.unobserved_weight * len(others))
    gram = (others.T * (w + weights.unobserved_weight)) @ others
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), others.T @ w)


def test_updates_along_both_axes_equal_the_dense_solutions(model, tmp_path):
    """The reference keeps the fit's own factors, which the model rotates at every step."""
    weights, basis, counts = model.feedback.weights, model.feedback.basis, COUNTS.copy()
    sides = [model.U * model.s @ np.linalg.inv(basis).T, model.V @ basis]
    sizes, store = [np.count_nonzero(counts, axis=n) for n in (1, 0)], model.store
    random = np.random.default_rng(1)
    for axis, lines in [(0, range(40)), (1, range(0, 60, 4)), (0, [3, 70]), (1, [4, 5])]:
        new = np.zeros_like(counts)
        own, total = (array.T if axis else array for array in (new, counts))
        own[lines] = random.poisson(0.5, own[lines].shape)
        counts += new
        damping = (weights.row_damping, weights.col_damping)[:: -1 if axis else 1]
        for line in lines:
            sides[axis][line] = solved(
                total[line], sides[1 - axis], sizes[1 - axis], weights, damping
            )
            sizes[axis][line] = np.count_nonzero(total[line])
        model = model.fold_in(triples(new), update=True, axis=AXES[axis], store=store)
        model.save(tmp_path / "m", force=True)
        model = load(tmp_path / "m")
        np.testing.assert_allclose(dense(model), sides[0] @ sides[1].T, atol=1e-4)
    unseen = model.recommend(3, 60, store=store)["col"].to_pylist()
    assert sorted(unseen) == np.flatnonzero(counts[3] == 0).tolist()


def test_a_new_row_gets_the_list_of_recommend_from(model):
    cols = [3, 8, 8, 20]
    grown = model.fold_in((["ann"] * 4, cols))
    expected, found = model.recommend_from(cols, [1] * 4), grown.recommend("ann")
    assert found["col"].equals(expected["col"])
    np.testing.assert_allclose(found["score"], expected["score"], atol=1e-5)
    row = np.bincount(cols, minlength=60)
    np.testing.assert_allclose(dense(model.fold_in(row)), dense(grown), atol=1e-6)


def test_a_return_cancels_a_purchase_and_stays_seen(model):
    bought = model.fold_in([("ann", 3, 2.0), ("ann", 8, 1.0)])
    returned = bought.fold_in([("ann", 8, -1.0)], update=True)
    assert returned.folded.entries(np.array([150])).values.tolist() == [2, 0]
    assert not {3, 8} & set(returned.recommend("ann", 60)["col"].to_pylist())
    assert returned.predict("ann", 8) < bought.predict("ann", 8)


def test_the_command_reads_an_event_log_and_finds_the_log_of_the_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, cols, counts = triples(COUNTS)
    events = np.repeat(np.c_[rows, cols], counts.astype(int), axis=0).tolist()
    row, col = events[0]
    today = [(row, col), (row, col), (row, 77), (5, 77), (200, 77), (200, 1)]
    for name, log in (("old.csv", events), ("new.csv", today)):
        lines = (f"u{user},{item},1700000000\n" for user, item in log)
        Path(name).write_text("".join(["user,item,timestamp\n", *lines]))
    fitted("old.csv").save("m")
    for axis in ("cols", "rows"):
        run("fold-in", "m", "new.csv", "--update", "--axis", axis, "-o", "m", "--force")
    model = load("m")
    lines, at, values = model.folded.entries()
    pairs = zip(model.row_ids[lines], model.col_ids[at], strict=True)
    assert dict(zip(pairs, values, strict=True)) == {
        (f"u{row}", col): counts[0] + 2,
        (f"u{row}", 77): 1,
        ("u5", 77): 1,
        ("u200", 77): 1,
        ("u200", 1): 1,
    }
    assert len(model.recommend("u200", 99)) == model.shape[1] - 2
