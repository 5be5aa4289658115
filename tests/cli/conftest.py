import io
import json
import pkgutil

import numpy as np
import pytest
import scipy.io

from pdle.cli.arguments import parse
from pdle.cli.console import Console


@pytest.fixture
def folder(shared_tmp, comm, monkeypatch):
    """The working folder, with small.mat, whose A and E are not symmetric."""
    if comm.rank == 0:
        model = {"A": [[-3, 1], [-2, -1]], "E": [[1, 1], [0, 1]], "B": [[1], [1]], "C": [[1, 0]]}
        scipy.io.savemat(shared_tmp / "small.mat", model)
        pair = {"A": np.diag([1, 2]), "B": [[-1]], "F": [[1], [1]], "G": [[1]], "N": [[1]]}
        scipy.io.savemat(shared_tmp / "pair.mat", pair)
    comm.Barrier()
    monkeypatch.chdir(shared_tmp)
    return shared_tmp


@pytest.fixture
def command(folder, comm):
    """Run a command in this process, and return its answer on every rank, parsed if it is JSON."""

    def command(line):
        options, answers = parse(line.split()), io.StringIO()
        options.stop_requested = lambda: False
        pkgutil.resolve_name(options.run)(options, Console(answers))
        text = comm.bcast(answers.getvalue())
        return json.loads(text, parse_constant=pytest.fail) if options.json else text

    return command
