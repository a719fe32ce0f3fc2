"""Matrix Market, against SciPy."""

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from bigrank import InputError
from bigrank.ingest.stored import store_entries

BANNER = "%%MatrixMarket matrix coordinate real general\n"


def dense(store):
    matrix = np.zeros(store.shape, store.dtype)
    for rows, cols, values in store_entries(store):
        matrix[rows, cols] = values
    return matrix


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_what_scipy_writes(symmetry, form, tmp_path, store, small_blocks):
    rng = np.random.default_rng(0)
    half = (rng.normal(size=(9, 9)) + 1j * rng.normal(size=(9, 9))) * (rng.random((9, 9)) < 0.4)
    matrix = {
        "general": half.real[:, :7],
        "symmetric": (half + half.T).real,
        "skew-symmetric": (half - half.T).real,
        "hermitian": half + half.conj().T,
    }[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix), symmetry=symmetry)
    made = store(tmp_path / "a.mtx")
    np.testing.assert_array_equal(dense(made), matrix)
    assert made.entries == (matrix.size if form is np.asarray else np.count_nonzero(matrix))


def test_shape_patterns_vectors_and_repeats(write, entries, store):
    assert store(write(BANNER + "5 7 1\n1 2 3\n")).shape == (5, 7)
    assert entries(write(BANNER.replace("real", "pattern") + "2 2 1\n2 1\n")) == [(1, 0, 1)]
    assert entries(write(BANNER.replace("matrix", "vector") + "4 1\n3 9\n")) == [(2, 0, 9)]
    repeats = write(BANNER + "1 1 2\n1 1 3\n1 1 4\n")
    assert (store(repeats).max, store(repeats, duplicates="last").max) == (7, 4)
    assert store([repeats, repeats]).max == 4


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("2 2 2\n1 1 1\n", "declares 2 entries but has only 1"),
        ("2 2 1\n1 1 1\n% c\n2 2 2\n", "line 5: more than the 1 entries"),
        ("2 2 1\n0 1 1\n", "line 3: '0 1 1' is not within"),
        ("2 2 1\n1 3 1\n", "line 3: '1 3 1' is not within"),
        ("2 2 1\n1 1\n", "line 3: 2 cells"),
        ("2 2 1\n1 1 1E310\n", "infinite"),
        ("2 -2 1\n", "line 2: the size"),
        (f"{10**15} 2 1\n1 1 1\n", "the limit is 2,000,000,000"),
        ("% only comments\n", "ends before"),
    ],
)
def test_faults(rest, message, write, entries):
    with pytest.raises(InputError, match=message):
        entries(write(BANNER + rest))


def test_the_line_of_sizes_is_never_an_entry(write, entries):
    rest = "2 2 1\n1 2 5\n"
    assert entries(write("% exported\n" + BANNER.replace(" ", "\xa0") + rest)) == [(0, 1, 5)]
    with pytest.raises(InputError, match="does not start with a %%MatrixMarket line"):
        entries(write(rest, "a.mtx"))


def test_the_public_files_agree_with_scipy(real_data, store):
    paths, compared = sorted((real_data / "matrix-market").rglob("*.mtx*")), 0
    for path in paths:
        if path.parent.name == "long_double":
            with pytest.raises(InputError, match="infinite"):
                store(path)
            continue
        made = store(path)
        try:
            expected = scipy.io.mmread(path)
        except ValueError:
            continue
        expected = expected.toarray() if sparse.issparse(expected) else expected
        np.testing.assert_array_equal(dense(made), expected, err_msg=str(path))
        compared += 1
    assert compared > 0.8 * len(paths)
