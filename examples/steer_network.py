"""Steer a ring of agents, who follow their neighbours, into a wave. Writes steer_network.png.

Only every fifth agent takes an input. A simulation under the control checks the result.
"""

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.integrate import solve_ivp

import pdle

n, T = 20, 8.0
shift = np.roll(np.eye(n), 1, axis=0)
A = shift + 0.5 * shift.T - 1.5 * np.eye(n)  # singular: any consensus is at rest
B = np.eye(n)[:, ::5]
start, target = np.linspace(-1, 1, n), np.sin(2 * np.pi * np.arange(n) / n)

steering = pdle.minimum_energy(pdle.Model(A, B), target, T, start=start)

if MPI.COMM_WORLD.rank == 0:  # `control` is not collective
    t, tight = np.linspace(0, T, 200), {"rtol": 1e-12, "atol": 1e-12, "method": "DOP853"}
    x = solve_ivp(lambda s, x: A @ x + B @ steering.control(s), (0, T), start, t_eval=t, **tight).y
    missed = np.linalg.norm(x[:, -1] - target) / np.linalg.norm(target)
    print(f"energy {steering.energy:.6g} simulated miss {missed:.2e} bound {steering.miss:.2e}")

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    states, inputs = figure.subplots(1, 2)
    states.plot(t, x.T, color="C0", linewidth=0.8)
    states.plot(np.full(n, T), target, "C3.", label="target")
    states.set(title="Agents", xlabel="time")
    inputs.plot(t, steering.control(t), label=[f"agent {i}" for i in range(0, n, 5)])
    inputs.set(title=f"Inputs, with energy {steering.energy:.3g}", xlabel="time")
    states.legend()
    inputs.legend(loc="lower left", ncols=4, fontsize="x-small")
    figure.savefig("steer_network.png")
