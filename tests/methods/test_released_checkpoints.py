"""The checkpoints of pdle 0.1.0 are resumed, at whatever stage they were written."""

import json
import shutil
import sys
from dataclasses import replace
from math import inf
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from interrupted import COMMAND, RUNS, bounded, gallery

from pdle import InputError
from pdle.parallel.collective import decide
from pdle.runtime.checkpoint import Checkpoint

FOLDER = Path(__file__).with_name("checkpoints_2")


def named(*prefixes):
    return [name for name in RUNS if name.startswith(prefixes)]


def watched(run, comm, path):
    """Solve, and return the report, what the monitor was told, and the chances to save."""
    seen = SimpleNamespace(progress=[], saves=0)

    class Counting(Checkpoint):
        def offer(self, stage, state):
            seen.saves += 1

    def store(every, *problem):
        return Counting(path, inf, *problem)

    solution = run.solve(comm, monitor=seen.progress.append, checkpoint=store)
    for t in run.times:
        exact = run.problem.exact(t)
        assert np.linalg.norm(solution(t).dense() - exact, 2) <= run.tol * np.linalg.norm(exact, 2)
    seen.report = solution.report
    return seen


@pytest.fixture
def path(name, comm, shared_tmp):
    """A copy of the checkpoint."""
    decide(comm, shutil.copy, FOLDER / f"{name}.h5", shared_tmp / "state.h5")
    return shared_tmp / "state.h5"


@pytest.fixture
def resumed(name, comm, path):
    return watched(RUNS[name], comm, path)


@pytest.fixture
def fresh(name, comm, shared_tmp):
    return watched(RUNS[name], comm, shared_tmp / "absent.h5")


def test_every_file_has_its_run():
    assert {file.stem for file in FOLDER.iterdir()} == {*RUNS, "command_line"}


@pytest.mark.parallel(only=["projection_sylvester_in_sweep"])
@pytest.mark.parametrize("name", named("projection", "growth", "algebraic"))
def test_a_projection_goes_on_from_the_saved_basis(name, resumed, fresh):
    with h5py.File(FOLDER / f"{name}.h5") as file:
        saved = file[f"stage {RUNS[name].stage}/left_block0"].shape[1]
    assert resumed.progress[0].dimension >= saved > fresh.progress[0].dimension


@pytest.mark.parallel(only=["adi"])
@pytest.mark.slow(but=["adi", "common_space"])
@pytest.mark.parametrize("name", named("adi", "common_space"))
def test_a_space_does_not_start_anew(resumed, fresh):
    assert resumed.progress[0].dimension > fresh.progress[0].dimension


@pytest.mark.parallel(only=["taylor_factored"])
@pytest.mark.parametrize("name", named("integration", "bdf", "taylor"))
def test_time_steps_are_not_repeated(resumed, fresh):
    assert 0 < resumed.report.steps < fresh.report.steps


@pytest.mark.slow(but=["transitions"])
@pytest.mark.parametrize("name", named("transitions"))
def test_times_that_are_passed_are_not_repeated(resumed, fresh):
    assert len(resumed.progress) < len(fresh.progress)
    assert resumed.report.steps < fresh.report.steps


@pytest.mark.parametrize("name", named("whole"))
def test_a_formula_does_not_repeat_what_it_has_found(resumed, fresh):
    assert resumed.saves < fresh.saves


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["whole_spectral_hermitian"])
def test_saved_eigenpairs_are_used_at_a_size_that_is_now_sliced(name, comm, path, monkeypatch):
    monkeypatch.setattr("pdle.methods.spectral.LAPACK_IS_FASTER", 0)
    assert [progress.phase for progress in watched(RUNS[name], comm, path).progress] == [
        "whole space"
    ]


@pytest.mark.parametrize("name", named("error_of"))
def test_an_attempt_that_fell_short_is_not_repeated(resumed):
    assert [progress.phase for progress in resumed.progress] == ["whole space"]


@pytest.mark.parametrize("name", named("dirichlet_kept"))
def test_the_same_rows_fixed_are_the_same_equation(resumed, fresh):
    assert resumed.saves < fresh.saves or resumed.report.steps < fresh.report.steps


@pytest.mark.parallel(only=["dirichlet_basis_observability"])
@pytest.mark.parametrize("name", named("dirichlet_basis"))
def test_a_basis_outlives_the_fixing_of_more_rows(name, comm, path, fresh):
    with pytest.warns(UserWarning, match="only its Krylov basis is used"):
        resumed = watched(RUNS[name], comm, path)
    assert resumed.progress[0].estimate < fresh.progress[0].estimate


@pytest.mark.parametrize("name", named("dirichlet_afresh"))
def test_values_of_an_equation_with_fewer_rows_fixed_are_dropped(name, comm, path, fresh):
    with pytest.warns(UserWarning, match="starts afresh"):
        assert watched(RUNS[name], comm, path).saves == fresh.saves


@pytest.mark.parametrize("name", ["dirichlet_basis_penalty"])
def test_another_penalty_is_another_problem(name, comm, path):
    with pytest.raises(InputError, match="differs in its matrices"):
        replace(RUNS[name], problem=bounded(9, 1e20)).solve(comm, checkpoint=path)


@pytest.mark.parametrize("name", ["search_for_growth"])
def test_a_run_that_stopped_before_it_had_a_basis_is_finished(name, comm, path):
    run = RUNS[name]
    solution = run.solve(comm, checkpoint=path)
    for t in run.times:
        exact = run.problem.exact(t)
        assert np.linalg.norm(solution(t).dense() - exact, 2) <= run.tol * np.linalg.norm(exact, 2)
    assert not path.exists()


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("name", ["command_line"])
def test_the_command_goes_on(run, path):
    done = run(sys.executable, "-m", "pdle", *COMMAND.split(), path)
    assert done.returncode == 0 and "resuming" in done.stderr and not path.exists()
    exact = [np.linalg.norm(gallery("heat1d:8").exact(t), 2) for t in (0.05, 0.1)]
    assert json.loads(done.stdout)["norm"] == pytest.approx(exact, rel=1e-5)
