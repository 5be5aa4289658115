"""The variance of the temperature in a square with two noisy heaters. Writes stochastic_heat.png.

For M dx = A x dt + B dW and x(0) = 0, the covariance of x(t) is the controllability Gramian X(t).
"""

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import pdle

N, times = 40, [0.002, 0.02, np.inf]
model = pdle.load_model(f"heat2d:{N}")
solution = pdle.solve(model.controllability(), times)

# These calls are collective, so all ranks make them, though one draws.
fields = {f"Variance at t = {t:g}": np.asarray(solution(t).diagonal()) for t in times}
fields["A sample at t = inf"] = np.asarray(solution(np.inf).sample(1, seed=3))
sensors = solution(np.inf).observe(model.C)

if MPI.COMM_WORLD.rank == 0:
    print("steady variances of the sensors:", *sensors.diagonal())
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, 4), fields.items(), strict=True):
        image = axes.imshow(field.reshape(N, N).T, origin="lower", extent=(0, 1, 0, 1))
        figure.colorbar(image, location="bottom")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("stochastic_heat.png")
