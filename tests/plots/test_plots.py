import numpy as np
import pytest

import pdle
from pdle.equations.summary import summarise
from pdle.plots.page import save
from pdle.plots.solution import figure


@pytest.mark.serial
def test_the_curves_are_the_solution_and_names_stay_text(tmp_path):
    equation, times = pdle.Lyapunov([[-1.0]], B=[1.0]), np.array([10, 0.1, 1, np.inf])
    summary = summarise(pdle.solve(equation, times), times, pdle.solve(equation, times, "spectral"))
    picture = figure(summary, "a$\\frac{$鋼.mat")
    curves = {line.get_label(): line for axes in picture.axes for line in axes.lines}
    assert curves["trace"].get_ydata() == pytest.approx(-np.expm1([-0.2, -2, -20]) / 2)
    assert curves["2-norm, steady"].get_ydata()[0] == pytest.approx(0.5)
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in picture.axes)
    assert "a$\\frac{$鋼.mat" in picture.get_suptitle()
    save(picture, tmp_path / "picture.PNG")
    assert (tmp_path / "picture.PNG").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rate", "times"), [(-1, [0.0]), (-1, [np.inf]), (1, [0, 1, 340, 1e4])])
def test_zero_steady_and_overflowed_results_are_drawn(tmp_path, rate, times):
    try:
        solution = pdle.solve(pdle.Lyapunov([[rate]], B=[1.0]), times)
    except pdle.ConvergenceError as overflow:
        solution = overflow.solution
    picture = figure(summarise(solution, solution.times), "X")
    assert ("not reached" in picture.get_suptitle()) == (rate > 0)
    save(picture, tmp_path / "picture.svg")
    assert b"<svg" in (tmp_path / "picture.svg").read_bytes()


def curves_of(picture):
    return {line.get_label(): line.get_ydata() for axes in picture.axes for line in axes.lines}


@pytest.mark.slow
def test_a_solution_shows_the_variance_of_each_output(comm):
    model, times = pdle.Model(np.diag([-1.0, -2.0]), [1, 1], [[1, 0], [0, 3]]), np.array([0.1, 1])
    solution = pdle.solve(model.controllability(), times)
    own, other = solution.plot(), solution.plot([0, 1])
    assert (own is None) == (other is None) == (comm.rank > 0)
    if comm.rank == 0:
        assert curves_of(own)["y[0]"] == pytest.approx(-np.expm1(-2 * times) / 2)
        assert curves_of(own)["y[1]"] == pytest.approx(-9 * np.expm1(-4 * times) / 4)
        assert curves_of(other)["y[0]"] == pytest.approx(-np.expm1(-4 * times) / 4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_no_legend_covers_a_panel_or_its_labels(comm):
    model = pdle.Model(-np.diag(np.arange(1.0, 9)), np.ones(8), np.eye(8))
    pictures = [
        pdle.solve(model.controllability(), [*np.geomspace(1e-3, 1, 9), np.inf]).plot(),
        pdle.balanced_truncation(model, order=2).plot(),
        pdle.balanced_truncation(model, 0.5, order=2).plot(),
    ]
    for picture in pictures if comm.rank == 0 else ():
        picture.draw_without_rendering()
        taken = [box for axes in picture.axes for box in (axes.bbox, axes.xaxis.get_tightbbox())]
        for legend in filter(None, (axes.get_legend() for axes in picture.axes)):
            box = legend.get_window_extent()
            assert not box.count_overlaps(taken) and picture.bbox.contains(box.x0, box.y0)
            taken.append(box)


@pytest.mark.serial
@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_chain_of_integrators_is_drawn_around_its_crossover(n):
    chain = pdle.Model(np.eye(n, k=1), np.eye(n)[-1], np.eye(n)[0])
    picture = pdle.balanced_truncation(chain, order=n, kind="lqg").plot()
    for curve in picture.axes[1].lines[:2]:
        omega, gain = curve.get_data()
        assert 1e-2 < omega[0] < 1 < omega[-1] < 1e2
        assert gain == pytest.approx(omega**-n)
