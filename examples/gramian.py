"""The finite-horizon Gramian of two heaters in a flow: where it is large, and its eigenvalues.

./run_mpi.sh -n 2 examples/gramian.py [PICTURE]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import pdle

POINTS = 100
model = pdle.load_model(f"convection2d:{POINTS}")
times = [0.001, 0.005, 0.1]
solution = pdle.solve(model.controllability(), times)

variances = [np.asarray(solution(t).diagonal()).reshape(POINTS, POINTS) for t in times]
spectra = [solution(t).eigh()[0] for t in times]

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(11, 2.7), layout="constrained")
    *fields, decay = figure.subplots(1, 4)
    for axes, t, variance, spectrum in zip(fields, times, variances, spectra, strict=True):
        print(f"t = {t:g}: rank {len(spectrum)}, trace {spectrum.sum():.6g}")
        image = axes.imshow(variance.T, origin="lower", extent=(0, 1, 0, 1), vmax=np.max(variances))
        axes.set(title=f"diagonal of X({t:g})", xlabel="x", ylabel="y")
        decay.semilogy(np.arange(1, len(spectrum) + 1), spectrum, label=f"t = {t:g}")
    figure.colorbar(image, ax=fields[-1])
    decay.set(title="eigenvalues of X(t)", xlabel="index")
    decay.legend()
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "gramian.png", dpi=90)
