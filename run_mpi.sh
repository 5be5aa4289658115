#!/usr/bin/env bash
# Run pdle, or a script that uses it, under MPI. The first start installs what is missing.
#
#   run_mpi.sh [-n RANKS] [ARGS...]             mpiexec -n RANKS python -m pdle ARGS...
#   run_mpi.sh [-n RANKS] SCRIPT.py [ARGS...]   the same for a script, with pdle importable
set -euo pipefail

scripts=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/scripts
source "$scripts/environment.sh"
source "$scripts/mpi.sh"

# Other single-dash words, such as -no_signal_handler, are PETSc's.
if [[ ${1:-} == -n || ${1:-} == -np ]]; then
    [[ ${2:-} =~ ^[1-9][0-9]{0,8}$ ]] ||
        fail 2 "$1 needs a positive whole number of ranks, as in -n 2, but got '${2:-}'"
    ranks=$2
    shift 2
elif [[ ${1:-} =~ ^-n=?[0-9]+$ ]]; then
    fail 2 "-n needs a space before the number of ranks, as in -n 2, but got '$1'"
else
    # nproc knows which cores this process may use, but it also obeys OpenMP's variables.
    ranks=$(OMP_NUM_THREADS='' OMP_THREAD_LIMIT='' nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
    ranks=$((ranks < 4 ? ranks : 4))
fi

if [[ ${1:-} != *.py ]]; then
    set -- -m pdle "$@"
elif [[ ! -f $1 ]]; then
    fail 2 "there is no script '$1' (the working folder is $PWD)"
fi

find_python
find_mpiexec "$python"
if ((ranks > 1)); then
    # BLAS threads on top of ranks fight for the same cores.
    export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
fi
exec "${mpiexec[@]}" -n "$ranks" "$python" "$@"
