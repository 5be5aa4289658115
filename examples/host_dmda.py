"""A host code that assembles with a DMDA, and solves on split communicators.

Even ranks heat a plate and odd ranks one that conducts twice as well, at the same time. The
matrices go to pdle as they are: in the DMDA's layout, with the Dirichlet rows left in.

    ./run_mpi.sh -n 4 examples/host_dmda.py -points 65
"""

import sys

import petsc4py

petsc4py.init(sys.argv)

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

import pdle  # noqa: E402


def assemble(comm, points, conductivity):
    """Return the grid, A and b of u' = conductivity · Δu + b w, with u = 0 on the boundary."""
    grid = PETSc.DMDA().create([points, points], stencil_width=1, comm=comm)
    A, b = grid.createMat(), grid.createGlobalVec()
    weight, inner = conductivity * (points - 1) ** 2, range(1, points - 1)
    stencil = {(0, 0): -4, (1, 0): 1, (-1, 0): 1, (0, 1): 1, (0, -1): 1}
    row, column = PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
    (left, right), (bottom, top) = grid.getRanges()
    heater = b.array.reshape(top - bottom, right - left)
    for j in range(bottom, top):
        for i in range(left, right):
            row.index = i, j
            if i not in inner or j not in inner:
                A.setValueStencil(row, row, 1.0)
                continue
            heater[j - bottom, i - left] = 1.0
            for (di, dj), entry in stencil.items():
                column.index = i + di, j + dj
                A.setValueStencil(row, column, weight * entry)
    A.assemble()
    return grid, A, b


def main():
    world, points = MPI.COMM_WORLD, PETSc.Options().getInt("points", 33)
    conductivity = 1 + world.rank % 2
    comm = world.Split(conductivity)
    grid, A, b = assemble(comm, points, conductivity)

    X = pdle.solve(pdle.Lyapunov(A, B=b), times=0.1)(0.1)  # on the communicator of A

    variance = grid.createGlobalVec()
    variance.array[:] = X.diagonal().local  # the rows are those of the grid's own vectors
    peak, trace = variance.max()[1], X.trace()
    lines = world.gather(f"conductivity {conductivity}: trace {trace:.10g}, peak {peak:.10g}")
    if world.rank == 0:
        print(*sorted(set(lines)), sep="\n")
    for held in (variance, b, A, grid):
        held.destroy()
    comm.Free()


if __name__ == "__main__":
    main()
