"""Hold pdle to its promise on random problems, against references in extended precision.

    python benchmarks/accuracy.py [--lyapunov N] [--sylvester N] [--method NAME] [NAME...]

Names such as L17 or S4 rerun those problems alone, time by time. The exit status is 1 if an answer
broke the promise in silence, or if over 2% of the problems within reach were refused.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from harness import say
from mpi4py import MPI

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from study.problems import draw
from study.trial import Trial, attempt

MOST_REFUSED = 0.02

NOISE = 1e-14
"""Below this, an error is that of measuring it, and says nothing of its estimate."""


def describe(trial: Trial) -> None:
    verdict = "SILENT MISS" if trial.is_miss else "kept"
    if trial.refusal:
        verdict = "REFUSED WITHIN REACH" if trial.is_within_reach else "refused"
    work = f"{trial.report.method}, dimension {trial.report.dimension}, " if trial.report else ""
    say(f"{verdict}: {trial.problem}: {work}{trial.seconds:.1f} s, rounding A {trial.change:.1e}")
    if trial.refusal:
        say("   ", trial.refusal)
    for t, error, estimate in zip(trial.problem.times, trial.errors, trial.estimates, strict=False):
        say(f"    t = {t:9.3e}  error {error:.1e}  estimate {estimate:.1e}")
    for t, error in zip(trial.problem.between, trial.between, strict=False):
        say(f"    t = {t:9.3e}  between:", "refused" if error is None else f"error {error:.1e}")


def summarise(title: str, trials: list[Trial]) -> bool:
    """Print the figures of some trials, and tell whether they meet the targets."""
    answered = [trial for trial in trials if not trial.refusal]
    misses = [trial.problem.name for trial in trials if trial.is_miss]
    fair = [trial for trial in trials if trial.is_within_reach]
    refused = [trial.problem.name for trial in fair if trial.refusal]
    between = [error for trial in answered for error in trial.between]
    ratios = [
        estimate / error
        for trial in answered
        for estimate, error in zip(trial.estimates, trial.errors, strict=True)
        if error > NOISE
    ]
    say(f"\n{title}: {len(trials)} problems, {sum(trial.seconds for trial in trials):.0f} s")
    say(f"  answered from a proper subspace  {sum(trial.is_projected for trial in answered)}")
    say(f"  silent misses (target 0)         {len(misses)}", *misses)
    say(f"  refused                          {len(trials) - len(answered)}")
    say(f"  refused within reach (target 2%) {len(refused)} of {len(fair)}", *refused)
    say(f"  times in between refused         {between.count(None)} of {len(between)}")
    if ratios:
        spread = "least {:.2g}, 5% {:.2g}, median {:.2g}, 95% {:.2g}, most {:.2g}"
        spread = spread.format(*np.percentile(ratios, [0, 5, 50, 95, 100]))
        say(f"  estimate over true error         {spread} ({len(ratios)} errors over {NOISE:g})")
    low = [
        trial.problem.name for trial in answered if any(map(_is_low, trial.estimates, trial.errors))
    ]
    say(f"  estimates below the true error   {len(low)}", *low)
    return not misses and len(refused) <= MOST_REFUSED * len(fair)


def _is_low(estimate: float, error: float) -> bool:
    return error > max(estimate, NOISE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="problems to rerun, such as L17 or S4")
    parser.add_argument("--lyapunov", type=int, default=320, help="how many Lyapunov problems")
    parser.add_argument("--sylvester", type=int, default=80, help="how many Sylvester problems")
    parser.add_argument("--first", type=int, default=0, help="the number of the first of each")
    parser.add_argument("--method", help="a method to use in place of each problem's own")
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "pdle-accuracy")
    options = parser.parse_args()
    cache = options.cache / str(MPI.COMM_WORLD.rank)
    cache.mkdir(parents=True, exist_ok=True)
    counts = {"L": options.lyapunov, "S": options.sylvester}
    names = [f"{kind}{options.first + i}" for kind, count in counts.items() for i in range(count)]
    trials = []
    for name in options.names or names:
        trials.append(trial := attempt(draw(name), options.method, cache, sensitivity=True))
        print(f"{name}: {trial.seconds:.1f} s", file=sys.stderr, flush=True)
        if options.names or trial.is_miss or (trial.refusal and trial.is_within_reach):
            describe(trial)
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        kind = "Lyapunov" if trial.problem.is_lyapunov else "Sylvester"
        size = "over" if max(trial.problem.shape) > 3000 else "up to"
        groups.setdefault(f"{kind}, {size} 3000 unknowns", []).append(trial)
    verdicts = [summarise(title, chosen) for title, chosen in groups.items()]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
