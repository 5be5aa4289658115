#!/usr/bin/env bash
# Build the sdist and, from it, the wheel. Install that outside the checkout, and run it there.
#
#   scripts/check_wheel.sh PYTHON      a Python with the stack, the dependencies and the extra "package"
set -euo pipefail

scripts=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
source "$scripts/environment.sh"
source "$scripts/mpi.sh"

python=${1:?name a Python that has the stack, the dependencies and the extra \"package\"}
find_mpiexec "$python"
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT
cd "$place"

"$python" -m build --no-isolation --outdir dist "$checkout" >build.log 2>&1 ||
    { tail -n 30 build.log >&2 && fail 1 "the build failed"; }
"$python" -m venv --without-pip venv
sites=("$place"/venv/lib/python*/site-packages)
"$python" "$probe" sites >"${sites[0]}/stack.pth"
run_pip "$place/venv/bin/python" install --no-deps --ignore-installed dist/*.whl

for file in "${sites[0]}/pdle/py.typed" venv/share/doc/pdle/CITATION.cff; do
    [[ -e $file ]] || fail 1 "the wheel lacks ${file##*/}"
done
[[ $(venv/bin/python -c 'import pdle; print(pdle.__file__)') -ef ${sites[0]}/pdle/__init__.py ]] ||
    fail 1 "another pdle hides the installed one; take it out of PYTHONPATH"

timeout --foreground 300 venv/bin/pdle | grep "MPI ranks: 1"
timeout --foreground 300 "${mpiexec[@]}" -n 2 venv/bin/python -m pdle </dev/null | grep "MPI ranks: 2"
