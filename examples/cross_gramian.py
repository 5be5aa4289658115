"""The cross Gramian of a model with one input and one output, and its Hankel values.

It solves M X' M = A X M + M X A + b c. At the steady state, the moduli of the eigenvalues of X M
are the Hankel values, which otherwise take two Lyapunov equations.
"""

import numpy as np
from mpi4py import MPI

import pdle

model = pdle.load_model("convection2d:24")
b, c = np.asarray(model.B)[:, 0], np.asarray(model.C)[0]

equation = pdle.Sylvester(model.A, model.A, pdle.LowRank(b, right=c), M=model.M, N=model.M)
solution = pdle.solve(equation, [0.01, 0.03, np.inf], tol=1e-10)

M = model.M.whole()
for t in solution.times:
    X = solution(t)
    # X M = L S Rᵀ M has the nonzero eigenvalues of the small matrix S Rᵀ M L.
    small = X.core @ np.asarray(X.right).T @ (M @ np.asarray(X.left))
    values = np.sort(np.abs(np.linalg.eigvals(small)))[::-1]
    if MPI.COMM_WORLD.rank == 0:
        print(f"t = {t:<5g}", *(f"{value:.6e}" for value in values[:4]))
