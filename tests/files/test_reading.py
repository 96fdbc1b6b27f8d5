import errno
import os
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile
import scipy.sparse
import tifffile
import torch

from unfolded_bossamp.files.reading import read_array, read_labels

A = np.array([[1.5, 0, -2], [0, 4, 0.25]])
SPARSE = scipy.sparse.csc_array(A)


def save_hdf5_mat(path, array=None, **dataset):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("A", data=None if array is None else array.T, **dataset).attrs["MATLAB_class"] = b"double"
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def save_nested(path):
    with h5py.File(path, "w") as file:
        file["run/1/A"], file["run/1/note"] = A, "text"


SAVERS = {
    "plain.npy": lambda path: np.save(path, A),
    "big_endian.npy": lambda path: np.save(path, np.asfortranarray(A, ">f4")),
    "beside_text.npz": lambda path: np.savez_compressed(path, A=A, note="text", other={}),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, SPARSE),
    "four.mat": lambda path: scipy.io.savemat(path, {"A": A}, format="4"),
    "struct.mat": lambda path: scipy.io.savemat(path, {"s": {"t": {"A": A}, "note": "text"}}, do_compression=True),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"A": SPARSE}),
    "hdf5.mat": lambda path: save_hdf5_mat(path, A),
    "parameter.pt": lambda path: torch.save(torch.nn.Parameter(torch.tensor(A).bfloat16()), path),
    "dict.pt": lambda path: torch.save({"data": {"A": torch.tensor(A)}, "epoch": 3}, path),
    "sparse.pt": lambda path: torch.save(torch.tensor(A).to_sparse(), path),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, A),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, SPARSE),
    "cell.mat": lambda path: scipy.io.savemat(path, {"c": np.array([A, "text", None], object)[:2]}),
    "nested.h5": save_nested,
    "book.xlsx": lambda path: pd.DataFrame(A, columns=[*"abc"]).to_excel(path, startrow=2, startcol=1),
    "sound.wav": lambda path: scipy.io.wavfile.write(path, 8000, A),
    "float.tif": lambda path: tifffile.imwrite(path, A),
}


def dense(array):
    return array.toarray() if scipy.sparse.issparse(array) else array


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_matrix(name, tmp_path):
    SAVERS[name](tmp_path / name)
    array = read_array(tmp_path / name, memory_map=True)
    assert array.dtype.isnative
    assert scipy.sparse.issparse(array) == name.startswith("sparse")
    assert isinstance(array, np.memmap) == (name == "plain.npy")
    assert dense(array).tolist() == A.tolist()


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("damage", [lambda b: b[:0], lambda b: b[:10], lambda b: b[:-9], lambda b: b"1,2\n" * 50])
def test_a_damaged_file_gets_one_line_that_names_it(name, damage, tmp_path):
    path = tmp_path / name
    SAVERS[name](path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=rf"^.*{name}.*\Z"):
        read_array(path)


@pytest.mark.parametrize("name", ["plain.npy", "sparse.npz", "four.mat", "sparse.mat", "sparse.mtx"])
def test_a_mislabelled_file_is_not_read_as_text(name, tmp_path):
    SAVERS[name](tmp_path / name)
    with pytest.raises(ValueError, match=f"A.csv is .*{name[-4:]}"):
        read_array((tmp_path / name).rename(tmp_path / "A.csv"))


def test_a_damaged_matlab_element_does_not_crash_the_process(tmp_path):
    path = tmp_path / "A.mat"
    scipy.io.savemat(path, {"A": A})
    content = bytearray(path.read_bytes())
    content[-A.nbytes - 8] = 200  # The type of the values.
    path.write_bytes(content)
    with pytest.raises(ValueError, match="A.mat is damaged"):
        read_array(path)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file .*A.mat"):
        read_array(tmp_path / "A.mat:A")
    with pytest.raises(ValueError, match="is a folder"):
        read_array(tmp_path)


@pytest.mark.parametrize("entry", ["1 1 1,5", "1 1 1.5 2.5", "1 1 1.5D3", "1 1"])
def test_a_bad_matrix_market_entry_is_reported_by_row(entry, tmp_path):
    (tmp_path / "A.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n2 2 1\n{entry}\n")
    with pytest.raises(ValueError, match="row 3"):
        read_array(tmp_path / "A.mtx")


def test_a_name_or_a_shape_picks_the_variable(tmp_path):
    path = tmp_path / ("at 12:30.npz" if os.name == "posix" else "data.npz")
    np.savez(path, A=A, **{"y:1": A[:, 0]})
    assert read_array(f"{path}:y:1").tolist() == read_array(path, fits=lambda shape: shape == (2,)).tolist() == [1.5, 0]
    for source, fits in [(path, None), (path, lambda shape: False), (f"{path}:B", None)]:
        with pytest.raises(ValueError, match=r"A \(2, 3\), y:1 \(2,\)"):
            read_array(source, fits=fits)


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".pt", ".pkl"])
def test_no_pickle_runs(suffix, tmp_path):
    path, content = tmp_path / f"A{suffix}", MakesFolder(tmp_path / "ran")
    savers = {".npy": np.save, ".npz": np.savez, ".pt": lambda path, content: torch.save(content, path)}
    savers.get(suffix, lambda path, content: path.write_bytes(pickle.dumps(content)))(path, content)
    with pytest.raises(ValueError, match="never run|not text"):
        read_array(path)
    assert not (tmp_path / "ran").exists()


def test_a_header_that_claims_too_much_is_refused(tmp_path):
    with open(tmp_path / "A.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})
    (tmp_path / "A.mtx").write_text("%%MatrixMarket matrix array real general\n1000000 1000000\n1\n")
    save_hdf5_mat(tmp_path / "A.mat", shape=(10**7, 10**7), dtype="f8", chunks=(8, 8))
    torch.save(torch.zeros(1).expand(10**7, 10**7), tmp_path / "A.pt")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="is truncated|over the limit"):
            read_array(path)


def test_a_mapped_file_may_exceed_memory(tmp_path, monkeypatch):
    monkeypatch.setenv("BOSSAMP_MEMORY_GB", "0.001")
    np.save(tmp_path / "A.npy", np.ones((500, 500)))
    assert read_array(tmp_path / "A.npy", memory_map=True).shape == (500, 500)
    with pytest.raises(ValueError, match="BOSSAMP_MEMORY_GB"):
        read_array(tmp_path / "A.npy")


@pytest.mark.parametrize(
    "error",
    [MemoryError(), OSError(errno.ENOMEM, "no room"), RuntimeError("DefaultCPUAllocator: can't allocate memory")],
)
def test_running_out_of_memory_is_not_blamed_on_the_file(error, tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise error

    np.save(tmp_path / "A.npy", A)
    monkeypatch.setattr(np, "load", fail)
    with pytest.raises(ValueError, match="^Memory ran out while reading .*A.npy"):
        read_array(tmp_path / "A.npy")


def test_an_hdf5_dataset_is_one_variable_under_all_its_names(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["secret"] = A
    path = tmp_path / "linked.h5"
    with h5py.File(path, "w") as file:
        file["a/data"] = A
        file["hard"], file["z"], file["a/up"] = file["a/data"], file["a"], file["/"]
        file["soft"], file["ring"] = h5py.SoftLink("/z/data"), h5py.SoftLink("/ring")
        file["outside"], file["through"] = h5py.ExternalLink("other.h5", "/"), h5py.SoftLink("/outside/secret")
    for name in ("", ":hard", ":soft", ":z/data", ":/z/data:1-3", ":data", ":1-3"):
        assert read_array(f"{path}{name}").tolist() == A.tolist()
    for name in ("outside/secret", "through", "ring"):
        with pytest.raises(ValueError, match="no numeric variable"):
            read_array(f"{path}:{name}")
    with h5py.File(path, "a") as file:
        file["noise"], file["y"] = 0 * A, file["a/data"]
    assert read_array(path, role="y").tolist() == A.tolist()


def test_labels_come_from_binary_files_too(tmp_path):
    path = tmp_path / "g.mat"
    scipy.io.savemat(path, {"A": A, "numbers": [[1.0], [1.0], [2.0]], "cells": np.array(["a", "bc"], object)})
    np.save(tmp_path / "g.npy", [b"a", b"bc"])
    assert read_labels(path, length=3).tolist() == [1, 1, 2]
    assert read_labels(path, length=3).dtype == np.int64
    assert read_labels(path, length=2).tolist() == read_labels(tmp_path / "g.npy").tolist() == ["a", "bc"]
    with pytest.raises(ValueError, match="one row or one column"):
        read_labels(f"{path}:A")


ARRAYS = {
    "a1x2": np.array([[1.0, 2]]),
    "a2x1": np.array([[1.0], [2]]),
    "a2x2": np.array([[1.0, 3], [4, 2]]),
    "a2x2x2": np.dstack([[[1.0, 3], [4, 2]], [[1, 2], [3, 4]]]),
    "empty": np.zeros((0, 0)),
}
COMPLEX = {"imaginary": np.array([[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]])}
LOGICAL = {"logical": np.array([[False]]), "logical_mat": np.array([[1, 0, 0], [0, 1, 0], [1, 0, 0]], bool)}
RANDOM = np.array([[0.0, 6, 0], [8, 0, 1], [0, 0, 9]])
SPARSES = {
    "sparse_complex": RANDOM * (1 + 1j),
    "sparse_empty": np.zeros((0, 0)),
    "sparse_eye": np.eye(20),
    "sparse_logical": np.eye(5, dtype=bool),
    "sparse_random": RANDOM,
    "sparse_zeros": np.zeros((20, 20)),
}
STRUCT = {"s.a": np.array([[1.0]]), "s.b": np.array([[1.0, 2]]), "s.c": np.array([[1.0, 2, 3]])}
FOUR = np.array([[1.0, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]])
MATLAB = {
    "v4_testmatrix_4.2c_SOL2": {"testmatrix": FOUR},
    "v4_testsparse_4.2c_SOL2": {"testsparse": FOUR},
    **dict.fromkeys(["v6_array", "v7_array", "v7.3_array"], ARRAYS),
    **dict.fromkeys(["v6_complex", "v7.3_complex"], COMPLEX),
    **dict.fromkeys(["v7_logical", "v7.3_logical"], LOGICAL),
    **dict.fromkeys(["v7_sparse", "v7.3_sparse"], SPARSES),
    **dict.fromkeys(["v7_struct", "v7.3_struct"], STRUCT),
}


@pytest.mark.parametrize("stem", MATLAB)
def test_what_matlab_saved_has_its_true_shape_type_and_values(stem, data_folder):
    for name, expected in MATLAB[stem].items():
        array = read_array(f"{data_folder}/matlab/{stem}.mat:{name}")
        assert scipy.sparse.issparse(array) == ("sparse" in name)
        np.testing.assert_array_equal(dense(array), expected, strict=True)


@pytest.mark.parametrize(
    ("stem", "name"), [("big_endian", "index"), ("big_endian", "spikes"), ("obj", "tm"), ("obj", "signal")]
)
def test_matlab_recordings_agree_with_scipy(stem, name, data_folder):
    path = data_folder / "matlab" / f"{stem}.mat"
    expected = scipy.io.loadmat(path)[name].astype(float)
    np.testing.assert_array_equal(read_array(path, fits=lambda shape: shape == expected.shape), expected, strict=True)
