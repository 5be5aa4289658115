"""The gain Y(t) Cᴴ J of a small Riccati equation as a piecewise polynomial, for many times.

One value of Y costs some dozen steps of the flow. A piece takes as many once, and then gives its
values for next to nothing. Pieces are made when they are first needed.
"""

from bisect import bisect_right

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from pdle.dense.arrays import Matrix, Vector, binary_unit, frobenius
from pdle.dense.riccati_checks import Viewed

# Near the Chebyshev points of [0, 32]. Each node less its lowest binary digit is a node too, from
# which one step leads to it. Only those that a step starts from need all of Y.
NODES = [0, 1, 2, 4, 6, 8, 12, 16, 20, 24, 26, 28, 30, 31, 32]
STARTS = {node: node & (node - 1) for node in NODES[1:]}


class GainInterpolant:
    """The gain up to the time `end`, to `tol` of its largest norm as it is `viewed`."""

    def __init__(self, viewed: Viewed, end: float, tol: float) -> None:
        assert viewed.gain is not None
        self._flow, self._view, self._end = viewed.flow, viewed.gain, end
        last = self._flow.at(end)
        known = zip(self._flow.path.edges, self._flow.path.values, strict=True)
        self._cores = {t: Y for t, Y in known if t < end} | {end: last}
        self._edges = list(self._cores)
        self._error = tol * max(np.linalg.norm(viewed.gain_of(Y), 2) for Y in self._cores.values())
        self._pieces: dict[tuple[float, float], Matrix | None] = {}

    def at(self, t: float) -> tuple[Matrix, Vector]:
        """Return the terms T of the piece at t, and the weights w with Y(t) Cᴴ J = T w."""
        if t in self._cores:
            return self._flow.gain(self._cores[t])[..., None], np.ones(1)
        i = bisect_right(self._edges, t)
        start, span = self._edges[i - 1], self._edges[i] - self._edges[i - 1]
        width = span if span == binary_unit(span) else 2 * binary_unit(span)
        while width >= self._flow.path.shortest:
            if (start, width) not in self._pieces:
                self._pieces[start, width] = self._piece(start, width)
            if (coefficients := self._pieces[start, width]) is not None:
                angle = np.arccos(np.clip(2 * (t - start) / width - 1, -1, 1))
                return coefficients, np.cos(angle * np.arange(len(NODES)))
            width /= 2
            start += width * (t >= start + width)
        return self._flow.gain(self._flow.at(t))[..., None], np.ones(1)

    def _piece(self, start: float, width: float) -> Matrix | None:
        """Return Chebyshev coefficients along the last axis, if the last two are negligible."""
        flow, view = self._flow, self._view
        cores = {0: self._cores[start] if start in self._cores else flow.at(start)}
        gains, unit = [flow.gain(cores[0])], width / NODES[-1]
        with np.errstate(all="ignore"):
            for node, before in STARTS.items():
                step = cores[before], start + unit * before, start + unit * node
                if node in STARTS.values():
                    cores[node] = flow.path.advanced(*step)
                    gains.append(flow.gain(cores[node]))
                else:
                    gains.append(flow.path.gain_after(*step))
            inverse = np.linalg.inv(chebvander(2 * np.array(NODES) / NODES[-1] - 1, len(NODES) - 1))
            coefficients = np.stack(gains, axis=-1) @ inverse.T
            tail = sum(frobenius(view.left @ coefficients[..., j] @ view.right) for j in (-2, -1))
        return coefficients if tail <= self._error else None
