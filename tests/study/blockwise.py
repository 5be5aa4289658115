"""The reference for a large model with a singular M that falls into small, independent parts."""

import numpy as np
import scipy.sparse as sp
from descriptors import Eliminated
from scipy.sparse.linalg import aslinearoperator

from study.modes import Modes, solution


def elimination(A, M, parts, noise=np.zeros_like):
    """Return a model eliminated whole, or by its `parts`: labels of its rows and of its columns."""
    return Blockwise(A, M, parts, noise) if parts else Eliminated(A, M, noise)


class Blockwise:
    """What `Eliminated` is, with sparse F, T and E in long double, and X from the modes of F."""

    def __init__(self, A, M, parts, noise):
        rows, columns = ([np.flatnonzero(own == k) for k in np.unique(own)] for own in parts)
        found = [
            Eliminated(A[i][:, j], M[i][:, j], noise) for i, j in zip(rows, columns, strict=True)
        ]
        F, T, E = (
            sp.block_diag([_long(getattr(part, name)) for part in found], "csr") for name in "FTE"
        )
        self.F, self.T, self.M = F, T[:, np.argsort(np.concatenate(rows))], M
        self.E = E[np.argsort(np.concatenate(columns))]

    def jumped(self, x):
        """Return the consistent states that x jumps to."""
        return _double(self.E @ self._started(x))

    def solution(self, source, initial=None):
        """Return t ↦ X(t) as an operator, for terms as `Eliminated` takes them."""
        modes, E = Modes(self.F), aslinearoperator(_double(self.E))
        source = (Y := self.T @ source[0]), source[1], Y
        initial = initial and ((Y := self._started(initial[0])), initial[1], Y)
        return lambda t: E @ solution(modes, modes, source, initial, t, share=1e-6) @ E.H

    def _started(self, x):
        return self.T @ (self.M @ (x * np.longdouble(1)))


def _long(X):
    return sp.csr_array(X.high * np.longdouble(1) + X.low)


def _double(X):
    return X.astype(complex if X.dtype.kind == "c" else float)
