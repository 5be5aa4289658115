# shellcheck shell=bash
# Which Python runs pdle. Source this file, then call find_python.
#
# Two layers are made, each only if it is needed, in one folder that git ignores:
#   native/          PETSc, SLEPc and MPI from conda-forge, by environment.yml
#   libraries-KEY/   a venv over a Python with that stack, for what it lacks of pyproject.toml
# A stamp is written last, so a layer with a current stamp is whole.

checkout=$(CDPATH='' cd -P -- "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
probe=$checkout/scripts/probe.py
layers=${PDLE_ENVIRONMENT:-$checkout/.environment}
[[ $layers == /* ]] || layers=$PWD/$layers

say() {
    echo "pdle: $*" >&2
}

# fail STATUS MESSAGE...
fail() {
    say "${@:2}"
    exit "$1"
}

# find_python [EXTRA...]: set `python` to one that has pdle's dependencies and these extras.
find_python() {
    if [[ -n ${PDLE_PYTHON:-} ]]; then
        "$PDLE_PYTHON" "$probe" stack >/dev/null ||
            fail 2 "PDLE_PYTHON=$PDLE_PYTHON cannot run pdle; name another Python, or unset it"
        python=$("$PDLE_PYTHON" "$probe" stack)
    elif ! python=$(python3 "$probe" stack 2>/dev/null || python "$probe" stack 2>/dev/null); then
        use_native_layer
    fi
    local missing
    missing=$("$python" "$probe" missing "$@") || fail 1 "could not read $checkout/pyproject.toml"
    [[ -z $missing ]] || use_library_layer "$@"
    export PYTHONPATH=$checkout${PYTHONPATH:+:$PYTHONPATH}
}

use_native_layer() {
    # These describe another installation, whose binaries must not mix with this one's.
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR
    export PYTHONNOUSERSITE=1
    local prefix=$layers/native stamp
    # The path is in the stamp because a conda environment does not survive a move.
    stamp="$prefix $(cksum <"$checkout/environment.yml")"
    keep_current "$prefix/stamp" "$stamp" create_native "$prefix"
    python=$prefix/bin/python
}

use_library_layer() {
    local venv stamp key
    key=$({ echo "$python" && "$python" -VV && "$python" "$probe" pins; } | cksum)
    venv=$layers/libraries-${key%% *}
    stamp="$(cat "$checkout"/{environment.yml,pyproject.toml} | cksum)"
    keep_current "$venv/stamp$(printf -- '-%s' run "$@")" "$stamp" install_libraries "$venv" "$@"
    python=$venv/bin/python
}

# keep_current FILE STAMP COMMAND...: unless FILE holds STAMP, run COMMAND and then write it.
keep_current() {
    local file=$1 stamp=$2
    [[ $(cat "$file" 2>/dev/null) == "$stamp" ]] && return
    { mkdir -p "$layers" && : >>"$layers/lock"; } ||
        fail 1 "cannot write to $layers; set PDLE_ENVIRONMENT to a folder of your own"
    # Standard input and output are the user's program's.
    (
        lock
        [[ $(cat "$file" 2>/dev/null) == "$stamp" ]] && exit
        "${@:3}" && echo "$stamp" >"$file"
    ) 9>>"$layers/lock" </dev/null >&2 ||
        fail 1 "the set-up failed; start again to retry, or see docs/install.md"
}

# Lock descriptor 9. The system frees it when the last process that has it ends, however it ends.
lock() {
    if command -v flock >/dev/null; then
        flock -n 9 || { say "waiting for another set-up in $layers" && flock 9; }
    else
        python3 -c 'import fcntl; fcntl.flock(9, fcntl.LOCK_EX)'
    fi || say "cannot lock $layers; do not start pdle again until this set-up has ended"
}

create_native() {
    local prefix=$1 file=$checkout/environment.yml log=$layers/native.log tool
    say "installing PETSc, SLEPc and MPI from conda-forge in $prefix (once, a few minutes at most)"
    rm -rf "$prefix"
    tool=$(type -P micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}" | head -n 1) || true
    # Not --quiet, with which mamba keeps its errors to itself too.
    case ${tool##*/} in
        "") create_with_rattler "$file" "$prefix" ;;
        micromamba) "$tool" create --yes --file "$file" --prefix "$prefix" ;;
        *) CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
            "$tool" env create --file "$file" --prefix "$prefix" ;;
    esac >"$log" 2>&1 && "$prefix/bin/python" "$probe" stack >/dev/null && return
    tail -n 20 "$log"
    say "the whole log is $log"
    return 1
}

create_with_rattler() {
    local tools=$layers/rattler
    if ! command -v python3 >/dev/null; then
        say "found none of python3, micromamba, mamba and conda; install one"
        return 1
    fi
    rm -rf "$tools"
    run_pip python3 install --target "$tools" --only-binary :all: py-rattler &&
        PYTHONPATH=$tools python3 "$checkout/scripts/conda_forge.py" "$@" &&
        rm -rf "$tools"
}

install_libraries() {
    local venv=$1 missing sites before
    # A pip that was killed may leave a package that looks installed and is not.
    if [[ ! -e $venv/whole ]]; then
        rm -rf "$venv"
        "$python" -m venv --without-pip "$venv" || return
        sites=("$venv"/lib/python*/site-packages)
        "$python" "$probe" sites >"${sites[0]}/stack.pth" || return
    fi
    missing=$("$venv/bin/python" "$probe" missing "${@:2}") || return
    if [[ -n $missing ]]; then
        say "installing ${missing//$'\n'/, } in $venv"
        echo "$missing" >"$venv/requirements.txt"
        "$python" "$probe" pins >"$venv/pins.txt" || return
        before=$(ls "$venv"/lib/python*/site-packages)
        rm -f "$venv/whole"
        if ! (cd "$venv" && run_pip "$venv/bin/python" install -r requirements.txt -c pins.txt); then
            # Without a network pip changes nothing, and what is there stays of use.
            [[ $(ls "$venv"/lib/python*/site-packages) != "$before" ]] || : >"$venv/whole"
            return 1
        fi
    fi
    : >"$venv/whole"
}

# run_pip PYTHON ARGS...: pip for that Python, though it may have no pip, or no ensurepip.
run_pip() {
    local interpreter=$1 wheel
    local arguments=("${@:2}" --quiet --no-user --no-warn-script-location)
    export PIP_ROOT_USER_ACTION=ignore PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_REQUIRE_VIRTUALENV=0
    if "$interpreter" -c 'import pip' 2>/dev/null; then
        "$interpreter" -m pip "${arguments[@]}"
    elif wheel=$("$interpreter" "$probe" pip_wheel); then
        "$interpreter" "$wheel/pip" "${arguments[@]}"
    elif command -v pip3 >/dev/null; then
        pip3 --python "$(command -v "$interpreter")" "${arguments[@]}"
    else
        say "$interpreter has no pip; install it (python3-pip on Debian), or install micromamba"
        return 1
    fi
}
