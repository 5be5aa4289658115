"""A reduced model: its bases, its responses, and the forms in which other programs take it."""

from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from mpi4py import MPI

from pdle.control.arguments import Window
from pdle.dense.arguments import is_whole
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, frobenius
from pdle.equations.model import Model
from pdle.errors import InputError
from pdle.parallel import inputs
from pdle.parallel.block import Basis, Block
from pdle.parallel.collective import decide, require_same, together
from pdle.parallel.startup import one_thread
from pdle.storage.arrays import SUFFIXES, write_arrays
from pdle.storage.atomic import as_path


class Origin(NamedTuple):
    """The full `model`, balanced over a `window` in the way that `kind` names.

    `doubt` is the error of the Hankel values, or None if their sum bounds nothing.
    """

    model: Model
    window: Window
    kind: Literal["lyapunov", "lqg"]
    doubt: float | None


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """x' = A x + B u, y = C x + D u, as NumPy arrays that are the same on every rank.

    The full state is about `V` x, and the full model is tested with `W`, where Wᴴ M V = I.
    `hankel_values` are all those of the full model that were found. `error_bound` bounds the H∞
    norm of the error for the infinite horizon and a stable result, and else is None, for no such
    bound holds. `converged` is false only for the model that a `ConvergenceError` carries. `tol`
    is the relative error that the Gramians were held to.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    hankel_values: Vector
    V: Block
    W: Block
    converged: bool
    tol: float
    _origin: Origin
    stable: bool = field(init=False)

    def __post_init__(self) -> None:
        # A finite horizon takes poles on the imaginary axis, which rounding puts on either side.
        margin = 0 if self._origin.window[1] == np.inf else 64 * EPS * frobenius(self.A)
        poles = decide(self._comm, np.linalg.eigvals, self.A)
        object.__setattr__(self, "stable", bool(poles.real.max() < -margin))

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def error_bound(self) -> float | None:
        """Twice the sum of the dropped Hankel values and their error, where that is a bound."""
        if not self.stable or self._origin.doubt is None:
            return None
        return 2 * float(self.hankel_values[self.order :].sum() + self._origin.doubt)

    def __repr__(self) -> str:
        bound = "" if self.error_bound is None else f", with error bound {self.error_bound:.2g}"
        return f"<ReducedModel of order {self.order}, {'' if self.stable else 'un'}stable{bound}>"

    @one_thread
    def lift(self, xr: Any) -> Block:
        """Return V xr, the full state of a reduced one, or of each column. Collective."""
        xr = inputs.small(xr, "xr", self._comm)
        if len(xr) != self.order:
            remedy = "pass its transpose" if xr.shape[-1] == self.order else "give one for each"
            raise InputError(
                f"xr is {inputs.size(xr.shape)}, but the model has {self.order} states; {remedy}"
            )
        return Block(self.V.local @ xr, self.V.layout)

    @one_thread
    def project(self, x: Any) -> Matrix:
        """Return Wᴴ M x, the reduced state of a full one, or of each column. Collective."""
        side = self._origin.model._side
        state = inputs.columns(x, "x", inputs.home(self._comm, x=x), side.named).local
        found = side.layout.inner(self.W.local, side.M @ np.c_[state])
        return found.reshape(self.order, *state.shape[1:])

    @one_thread
    def truncate(self, order: int) -> "ReducedModel":
        """Return the model of a lower order, whose states are the first of these. Collective."""
        with together(self._comm):
            if not is_whole(order, 1, self.order):
                raise InputError(
                    f"order must be a whole number from 1 to {self.order}, not {order!r}; for a "
                    "higher one, call balanced_truncation again"
                )
        require_same(self._comm, "order", r := int(order))
        A, B, C, D = (X.copy() for X in (self.A[:r, :r], self.B[:r], self.C[:, :r], self.D))
        V, W = (Basis(X.local[:, :r], X.layout) for X in (self.V, self.W))
        return replace(self, A=A, B=B, C=C, D=D, V=V, W=W)

    def frequency_response(self, omega: Any, *, tol: float = 1e-8) -> Matrix:
        """Return what `Model.frequency_response` does. Not collective."""
        return self._small.frequency_response(omega, tol=tol)

    def impulse_response(self, times: Any, *, tol: float = 1e-8) -> Matrix:
        """Return what `Model.impulse_response` does. Not collective."""
        return self._small.impulse_response(times, tol=tol)

    def step_response(self, times: Any, *, tol: float = 1e-8) -> Matrix:
        """Return what `Model.step_response` does. Not collective."""
        return self._small.step_response(times, tol=tol)

    def plot(self) -> Any:
        """Return a Matplotlib figure on the first rank, and None on the others. Collective.

        It has the Hankel values, and the responses of the full and the reduced model.
        """
        return self._figure(f"{self._origin.model.n} unknowns, reduced to order {self.order}")

    def save(self, path: Any) -> None:
        """Write a .mat or .npz file that `load_model` reads, atomically. Collective."""
        decide(self._comm, self._write, path)

    def to_control(self) -> Any:
        """Return the model as a python-control `StateSpace`."""
        if any(map(np.iscomplexobj, (self.A, self.B, self.C, self.D))):
            raise InputError("python-control takes real models only; use to_pymor()")
        return _optional("control", "control").ss(self.A, self.B, self.C, self.D)

    def to_pymor(self) -> Any:
        """Return the model as a pyMOR `LTIModel`."""
        models = _optional("pymor.models.iosys", "pymor")
        return models.LTIModel.from_matrices(self.A, self.B, self.C, self.D)

    @property
    def _comm(self) -> MPI.Intracomm:
        return self.V.layout.comm

    @property
    def _small(self) -> Model:
        """This model, held whole by this rank."""
        return Model(self.A, self.B, self.C, self.D, comm=MPI.COMM_SELF)

    @property
    def _shortfall(self) -> str | None:
        return None if self.converged else "the Gramians are less accurate than was asked"

    @one_thread
    def _figure(self, title: str) -> Any:
        # Matplotlib is slow to import.
        from pdle.control.comparison import compare
        from pdle.plots import page, reduction

        model, window, kind, _ = self._origin
        gain = adjoint(self.B) * self.hankel_values[: self.order] if kind == "lqg" else None
        responses = compare(model, self._small, window, self.tol, gain)
        picture = None
        with together(self._comm):
            if self._comm.rank == 0:
                picture = reduction.figure(
                    self.hankel_values, self.order, self.error_bound, responses
                )
                page.finished(picture, title, self._shortfall)
        return picture

    def _write(self, path: Any) -> None:
        arrays = {name: getattr(self, name) for name in "ABCD"}
        arrays |= {"hsv": self.hankel_values, "converged": self.converged}
        write_arrays(_checked_destination(path), arrays)


def _checked_destination(path: Any) -> Path:
    """Return the path for a reduced model, or refuse a format that it cannot be saved in."""
    path = as_path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"a reduced model is saved as {' or '.join(SUFFIXES)}, not as {path.name}")
    return path


def _optional(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"this conversion needs {package}; pip install {package}") from error
