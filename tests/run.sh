#!/usr/bin/env bash
# Run the tests. The first start installs what is missing.
#
#   tests/run.sh [PYTEST ARGS...]          all but the slow on 1 rank, and the parallel on 3
#   tests/run.sh --full [PYTEST ARGS...]   all, on 1, 2 and 3 ranks
#
# PDLE_TEST_RANKS lists the passes, and PDLE_TEST_TIMEOUT limits the seconds of each.
set -euo pipefail

scripts=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/../scripts
source "$scripts/environment.sh"
source "$scripts/mpi.sh"

quick=--quick
for argument in "$@"; do
    shift
    if [[ $argument == --full ]]; then quick=; else set -- "$@" "$argument"; fi
done

if [[ $quick ]]; then passes=${PDLE_TEST_RANKS:-1 3}; else passes=${PDLE_TEST_RANKS:-1 2 3}; fi
seconds=${PDLE_TEST_TIMEOUT:-3600}
[[ $passes =~ ^[1-9][0-9]*(\ +[1-9][0-9]*)*$ ]] ||
    fail 2 "PDLE_TEST_RANKS must list numbers of ranks, as in '1 2 3', but is '$passes'"
[[ $seconds =~ ^[1-9][0-9]*$ ]] ||
    fail 2 "PDLE_TEST_TIMEOUT must be a positive whole number of seconds, but is '$seconds'"

find_python test
find_mpiexec "$python"
export OMP_NUM_THREADS=1

# pytest reads `testpaths` only if it starts in the checkout. Elsewhere, name the suite unless an
# argument names a part of it.
suite=$checkout/tests
[[ $PWD -ef $checkout ]] && suite=
previous=
for argument in "$@"; do
    path=${argument%%::*}
    if [[ ! $previous =~ ^(-[kmop]|--ignore|--deselect)$ && -e $path ]]; then
        [[ $path == *.py || $path -ef $checkout ]] && suite=
        [[ $(readlink -f -- "$path")/ == "$checkout"/tests/* ]] && suite=
    fi
    previous=$argument
done
tally=$(mktemp)
trap 'rm -f "$tally"' EXIT
set -- -c "$checkout/pyproject.toml" ${suite:+"$suite"} $quick --tally="$tally" "$@"

# Under mpiexec every output looks like a terminal.
[[ -t 1 ]] || set -- --color=no "$@"

# Without `timeout`, as on macOS, Open MPI and MPICH both take the limit from a variable.
limit=(env "MPIEXEC_TIMEOUT=$seconds")
if command -v timeout >/dev/null; then
    limit=(timeout --foreground --kill-after 10 "$seconds")
fi

# run_pass RANKS PYTEST ARGS...
run_pass() {
    if [[ $quick && $1 == 1 ]]; then
        # Processes side by side, each a world of its own. No pass on several ranks runs beside
        # them: ranks that must wait for a busy core at every message are a hundred times slower.
        "${limit[@]}" "$python" -m pytest -n auto --maxprocesses 4 --dist worksteal "${@:2}"
    else
        "${limit[@]}" "${mpiexec[@]}" -n "$1" "$python" -m pytest "${@:2}"
    fi
}

nothing_selected=5 # pytest's exit status
result=$nothing_selected
all_passed=0 all_failed=0
for ranks in $passes; do
    say "tests on $ranks rank(s)"
    status=0
    : >"$tally"
    run_pass "$ranks" "$@" || status=$?
    read -r passed failed <"$tally" || true
    all_passed=$((all_passed + ${passed:-0}))
    case $status in
        0) result=0 && continue ;;
        "$nothing_selected") break ;;
        124) say "the tests on $ranks rank(s) did not end in $seconds s (PDLE_TEST_TIMEOUT)" ;;
        *) say "the tests failed on $ranks rank(s)" ;;
    esac
    # A pass that was cut short has counted no failure, and is one.
    result=$status all_failed=$((${failed:-0} ? ${failed:-0} : 1))
    break
done
if ((result == nothing_selected)); then
    fail "$result" "the arguments select no test${quick:+; slow ones need --full}"
fi
echo "$all_passed passed, $all_failed failed"
exit "$result"
