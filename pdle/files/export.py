"""A solution for other programs: factors in MATLAB, NumPy or Matrix Market files, tables in CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from mpi4py.util import pkl5

from pdle.dense.arrays import Matrix, Vector
from pdle.equations.solution import Solution
from pdle.errors import InputError
from pdle.parallel.block import Block
from pdle.parallel.collective import decide
from pdle.parallel.lowrank import LowRank
from pdle.parallel.memory import gigabytes, require_memory
from pdle.storage.atomic import replacing

MOST_MATLAB_BYTES = 2**31 - 2**10
"""What one variable of a MATLAB v5 file can hold."""

MOST_MATRIX_MARKET_TIMES = 100


def export_table(columns: Mapping[str, Sequence[Any]], path: Path) -> None:
    """Write named columns with all their digits, a complex one as two. Not collective."""
    real: dict[str, Sequence[Any]] = {}
    for name, values in columns.items():
        real[name] = [None if value is None else value.real for value in values]
        if any(isinstance(value, complex) for value in values):
            real[f"{name}_imag"] = [None if value is None else value.imag for value in values]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([real, *zip(*real.values(), strict=True)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def export_factors(solution: Solution, times: Vector, path: Path) -> str:
    """Write X at the `times` in the format of the extension, and say how to read it. Collective."""
    if path.suffix.lower() == ".mtx":
        return _matrix_market(solution, times, path)
    is_matlab, first = path.suffix.lower() == ".mat", solution(times[0])
    comm = first.layout.comm
    decide(comm, _require_room, first, len(times), is_matlab)
    cores, estimates = [], []
    for t in times:
        X, estimate = solution._evaluate(t)
        cores.append(X.core if comm.rank == 0 else X.core[:0].copy())
        estimates.append(estimate)
    left = _on_first_rank(first.left)
    right = left if first.right is first.left else _on_first_rank(first.right)
    arrays = {"times": times, "error_estimates": estimates, "left": left, "right": right}
    if len(times) == 1 and (Z := _factor(first)) is not None:
        arrays["Z"] = _on_first_rank(Z)

    def write() -> None:
        with replacing(path) as file:
            if is_matlab:
                scipy.io.savemat(file, arrays | {"core": np.stack(cores, axis=-1)})
            else:
                np.savez(file, core=np.stack(cores), **arrays)

    decide(comm, write)
    product = "left * core(:,:,i) * right'" if is_matlab else "left @ core[i] @ right.conj().T"
    return f"in {path}, X at the i-th time is {product}" + (", or Z Z^H" if "Z" in arrays else "")


def _require_room(X: LowRank, count: int, is_matlab: bool) -> None:
    entries = (np.prod(X.left.shape), np.prod(X.right.shape), count * X.core.size)
    sizes = [X.dtype.itemsize * float(number) for number in entries]
    require_memory(2 * sum(sizes), "the export", "choose fewer --times, or read the HDF5 file")
    if is_matlab and max(sizes) > MOST_MATLAB_BYTES:
        raise InputError(
            f"a variable of {gigabytes(max(sizes))} is past the 2 GB of a .mat file; export to "
            ".npz, or read the result itself with MATLAB's h5read"
        )


def _matrix_market(solution: Solution, times: Vector, path: Path) -> str:
    """Write a file for each factor at each time, since the format holds one matrix."""
    if len(times) > MOST_MATRIX_MARKET_TIMES:
        raise InputError(
            f".mtx takes a file for each time, and {len(times)} are more than "
            f"{MOST_MATRIX_MARKET_TIMES}; choose fewer with --times, or export to .mat or .npz"
        )
    written = []
    for number, t in enumerate(times, start=1):
        X, stem = solution(t), path.stem if len(times) == 1 else f"{path.stem}_{number}"
        if (Z := _factor(X)) is not None:
            factors, meaning = {"": Z}, "Z Z^H"
        else:
            F = Block(X.left.local @ X.core, X.layout)
            factors, meaning = {"_F": F, "_G": X.right}, "F G^H"
        for ending, factor in factors.items():
            written.append(path.with_stem(stem + ending))
            comment = f" {ending[1:] or 'Z'} of X({float(t)!r}) = {meaning}"
            decide(X.layout.comm, _write_array, written[-1], _on_first_rank(factor), comment)
    if len(written) == 1:
        return f"{path} holds Z, with X = Z Z^H"
    return f"{written[0]} to {written[-1]} hold a factor each, which its second line names"


def _write_array(path: Path, array: Matrix, comment: str) -> None:
    if not array.shape[1]:  # few readers take a matrix without columns
        array = np.zeros((len(array), 1))
    with replacing(path) as file:
        scipy.io.mmwrite(file, array, comment=comment, symmetry="general")


def _factor(X: LowRank) -> Block | None:
    """Return Z with X = Z Zᴴ, if there is one."""
    try:
        return X.factor() if X.right is X.left else None
    except InputError:
        return None


def _on_first_rank(block: Block) -> Any:
    """Return the whole block on rank 0, and None on the others."""
    parts = pkl5.Intracomm(block.layout.comm).gather(block.local)
    return None if parts is None else np.concatenate(parts)
