"""Time `load_model` against SciPy's reader alone, on a model with five million nonzeros.

    python benchmarks/loading.py [--nonzeros N] [--repeats R]

The exit status is 1 if, by the clock, a format takes over 1.5 times as long as SciPy does.
"""

import argparse
import math
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from pdle.files.load import load_model

LIMIT = 1.5

Reader = Callable[[], object]


def five_point_model(nonzeros: int) -> tuple[scipy.sparse.csc_array, np.ndarray]:
    """Return A and B with random entries, which take all their digits in a text file."""
    n, random = nonzeros // 5, np.random.default_rng(0)
    offsets = [-math.isqrt(n), -1, 0, 1, math.isqrt(n)]
    diagonals = [random.random(n - abs(offset)) - 5 * (offset == 0) for offset in offsets]
    B = np.zeros((n, 1))
    B[: math.isqrt(n)] = 1
    return scipy.sparse.diags_array(diagonals, offsets=offsets, format="csc"), B


def matrix_market(folder: Path, A: scipy.sparse.csc_array, B: np.ndarray) -> tuple[Path, Reader]:
    scipy.io.mmwrite(folder / "A.mtx", A)
    scipy.io.mmwrite(folder / "B.mtx", scipy.sparse.coo_array(B))
    return folder, lambda: [scipy.io.mmread(folder / name) for name in ("A.mtx", "B.mtx")]


def matlab(folder: Path, A: scipy.sparse.csc_array, B: np.ndarray) -> tuple[Path, Reader]:
    path = folder / "model.mat"
    scipy.io.savemat(path, {"A": A, "B": B}, do_compression=True)
    return path, lambda: scipy.io.loadmat(path)


def npz(folder: Path, A: scipy.sparse.csc_array, B: np.ndarray) -> tuple[Path, Reader]:
    scipy.sparse.save_npz(folder / "A.npz", A)
    np.save(folder / "B.npy", B)
    return folder, lambda: (scipy.sparse.load_npz(folder / "A.npz"), np.load(folder / "B.npy"))


def seconds(read: Reader) -> tuple[float, float]:
    """Return the time of one call by the clock, and on all processors together."""
    clock, processor = time.perf_counter(), time.process_time()
    read()
    return time.perf_counter() - clock, time.process_time() - processor


def compare(source: Path, reference: Reader, repeats: int) -> np.ndarray:
    """Return the best times of SciPy and of pdle, which take turns so as to share any noise."""
    runs = [[seconds(reference), seconds(lambda: load_model(source))] for _ in range(repeats)]
    return np.min(runs, axis=0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--nonzeros", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The default value for `spmatrix`")

    A, B = five_point_model(options.nonzeros)
    print(f"n = {A.shape[0]:,}, {A.nnz:,} nonzeros, best of {options.repeats}")
    print(f"{'format':<14}{'SciPy':>9}{'pdle':>9}{'ratio':>7}{'CPU ratio':>11}")
    worst = 0.0
    for name, write in {"Matrix Market": matrix_market, "MATLAB v7": matlab, ".npz": npz}.items():
        with tempfile.TemporaryDirectory() as folder:
            theirs, ours = compare(*write(Path(folder), A, B), options.repeats)
        ratio, cpu_ratio = ours / theirs
        print(f"{name:<14}{theirs[0]:>7.3f} s{ours[0]:>7.3f} s{ratio:>7.2f}{cpu_ratio:>11.2f}")
        worst = max(worst, ratio)
    return int(worst > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
