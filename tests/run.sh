#!/usr/bin/env bash
# Run the tests on 1, 2 and 3 ranks. The first start installs what is missing.
#
#   tests/run.sh [PYTEST ARGS...]
#
# PDLE_TEST_RANKS lists the passes, and PDLE_TEST_TIMEOUT limits the seconds of each.
set -euo pipefail

scripts=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/../scripts
source "$scripts/environment.sh"
source "$scripts/mpi.sh"

passes=${PDLE_TEST_RANKS:-1 2 3}
seconds=${PDLE_TEST_TIMEOUT:-1800}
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
set -- -c "$checkout/pyproject.toml" ${suite:+"$suite"} "$@"

# Under mpiexec every output looks like a terminal.
[[ -t 1 ]] || set -- --color=no "$@"

# Without `timeout`, as on macOS, Open MPI and MPICH both take the limit from a variable.
if command -v timeout >/dev/null; then
    mpiexec=(timeout --foreground --kill-after 10 "$seconds" "${mpiexec[@]}")
else
    export MPIEXEC_TIMEOUT=$seconds
fi

nothing_selected=5 # pytest's exit status
result=$nothing_selected
for ranks in $passes; do
    say "tests on $ranks rank(s)"
    status=0
    "${mpiexec[@]}" -n "$ranks" "$python" -m pytest "$@" || status=$?
    case $status in
        0) result=0 ;;
        "$nothing_selected") ;;
        124) fail 124 "the tests on $ranks rank(s) did not end in $seconds s (PDLE_TEST_TIMEOUT)" ;;
        *) fail "$status" "the tests failed on $ranks rank(s)" ;;
    esac
done
((result == 0)) || fail "$result" "the arguments select no test"
