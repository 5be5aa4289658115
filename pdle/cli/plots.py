"""The picture of a result. It is drawn without pyplot, and so without a display."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdle.cli.summary import Row, Summary
from pdle.files.plain import plain
from pdle.storage.atomic import replacing

_MOST_MARKERS = 40
_LONGEST_TITLE = 100
# Matplotlib's logarithmic axes overflow near the ends of double precision.
_DRAWABLE = (1e-250, 1e250)


def figure(summary: Summary, title: str) -> Figure:
    """Return the size, the rank, the spectrum and the error of X, in four panels."""
    picture = Figure(figsize=(10, 7), layout="constrained")
    (size, rank), (decay, error) = picture.subplots(2, 2)
    rows = sorted(summary.rows, key=lambda row: row.time)
    _size(size, rows)
    _rank(rank, rows)
    _decay(decay, summary)
    _error(error, rows, summary.tol)
    for axes in (size, rank, error):
        _time_axis(axes, rows)
    return finished(picture, f"{title}, by {summary.report.method}", summary.shortfall)


def finished(picture: Figure, title: str, warning: str | None) -> Figure:
    """Return the picture with grids, legends and a heading."""
    for axes in picture.axes:
        axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    heading = plain(title)
    if len(heading) > _LONGEST_TITLE:
        heading = f"{heading[:35]}…{heading[36 - _LONGEST_TITLE :]}"
    heading += f"\nWarning: {warning}" if warning else ""
    picture.suptitle(heading, parse_math=False, usetex=False)
    return picture


def save(picture: Figure, path: Path) -> None:
    """Write a picture in the format of the extension."""
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a file's name may be in any script
        picture.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def _size(axes: Axes, rows: list[Row]) -> None:
    traces: list[Any] = [row.trace for row in rows if row.trace is not None]
    is_positive = all(isinstance(trace, float) and trace >= 0 for trace in traces)
    moduli = [None if row.trace is None else abs(row.trace) for row in rows]
    _curve(axes, rows, moduli, "trace" if is_positive else "|trace|", "C1", "s", log=True)
    _curve(axes, rows, [row.norm for row in rows], "2-norm", "C0", "o", log=True)
    axes.set(title="Size", ylabel="size of X(t)")


def _rank(axes: Axes, rows: list[Row]) -> None:
    _curve(axes, rows, [row.rank for row in rows], "rank", "C2", "o", log=False)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    highest = max(row.rank or 1 for row in rows)
    axes.set(title="Rank", ylabel="numerical rank of X(t)", ylim=(0, 1.1 * highest))


def _decay(axes: Axes, summary: Summary) -> None:
    spectra = {t: values for t, values in summary.spectra.items() if values.size}
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(spectra)))
    marker = "." if max(map(len, spectra.values()), default=0) <= _MOST_MARKERS else ""
    for (t, values), colour in zip(spectra.items(), colours, strict=True):
        label = "steady state" if t == np.inf else f"t = {t:.4g}"
        numbers = np.arange(1, len(values) + 1)
        axes.semilogy(numbers, values / values[0], color=colour, marker=marker, label=label)
    kind = "|eigenvalue|" if summary.hermitian else "singular value"
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(title="Decay of the spectrum", xlabel="index", ylabel=f"{kind} / largest")


def _error(axes: Axes, rows: list[Row], tol: float) -> None:
    axes.axhline(tol, color="black", linewidth=1, label="tol")
    axes.set(title="Error", ylabel="relative error in the 2-norm", yscale="log")
    _curve(axes, rows, [row.error_estimate for row in rows], "estimate", "C3", "o", log=True)
    _curve(axes, rows, [row.error for row in rows], "true error", "C4", "s", log=True)


def _curve(
    axes: Axes,
    rows: list[Row],
    values: Sequence[float | None],
    label: str,
    colour: str,
    marker: str,
    log: bool,
) -> None:
    """Draw the values by time, and that of the steady state as a dashed level."""
    t, y = np.array([row.time for row in rows]), np.array(values, float)
    shown = (y > _DRAWABLE[0]) & (y < _DRAWABLE[1]) if log else np.isfinite(y)
    if log and shown.any():
        axes.set_yscale("log")
    if (finite := shown & np.isfinite(t)).any():
        marker = marker if finite.sum() <= _MOST_MARKERS else ""
        axes.plot(t[finite], y[finite], color=colour, marker=marker, markersize=4, label=label)
    if shown[-1] and t[-1] == np.inf:
        axes.axhline(y[-1], color=colour, linestyle="--", linewidth=1, label=f"{label}, steady")


def _time_axis(axes: Axes, rows: list[Row]) -> None:
    """Take a logarithmic axis for times that a linear one would crowd at its start."""
    times = np.array([row.time for row in rows if row.time < np.inf])
    positive = times[times > 0]
    if not times.size:
        axes.set_xticks([0.5], ["∞"])
    elif times[0] >= 0 and positive.size and np.median(positive) < positive[-1] / 5:
        if times[0] > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
            axes.set_xlim(-0.2 * positive[0], 1.5 * positive[-1])
    else:
        axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel("time t")
