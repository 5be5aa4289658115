"""Rank the places for a heater in a flow, by how well it moves a sensor. Writes place_actuator.png.

With unit energy and the time T, an input b moves the output by at most √(bᵀ Q(T) b), for the
observability Gramian Q. For point heaters that is the diagonal of Q, so one solve ranks them all.
"""

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import pdle

N, horizons = 30, [0.001, 0.005, 0.05]
flow = pdle.load_model(f"convection2d:{N}")
x = np.arange(1, N + 1) / (N + 1)
sensor = np.outer(np.exp(-200 * (x - 0.75) ** 2), np.exp(-200 * (x - 0.7) ** 2)).ravel()
model = pdle.Model(flow.A, C=sensor / sensor.sum(), M=flow.M)

solution = pdle.solve(model.observability(), horizons)
reaches = [np.sqrt(np.asarray(solution(T).diagonal()).clip(0)).reshape(N, N) for T in horizons]

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(9, 4.1), layout="constrained")
    for axes, T, reach in zip(figure.subplots(1, 3), horizons, reaches, strict=True):
        i, j = np.unravel_index(reach.argmax(), reach.shape)
        print(f"T = {T:g}: the best place is {x[i]:.2f} {x[j]:.2f} with reach {reach[i, j]:.6e}")
        figure.colorbar(axes.pcolormesh(x, x, reach.T), location="bottom", label="reach")
        axes.plot(x[i], x[j], "r*", label="best place")
        axes.plot(0.75, 0.7, "o", color="white", markeredgecolor="black", label="sensor")
        axes.set(title=f"T = {T:g}", aspect="equal")
    axes.legend(loc="lower right", fontsize="small")
    figure.savefig("place_actuator.png")
