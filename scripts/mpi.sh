# shellcheck shell=bash
# How mpiexec is called. Source this file, then call find_mpiexec.

# find_mpiexec PYTHON: set the array `mpiexec` to the launcher of that Python's MPI, with its flags.
find_mpiexec() {
    local program=${PDLE_MPIEXEC:-} version
    if [[ -z $program ]]; then
        program=$("$1" "$(dirname "${BASH_SOURCE[0]}")/probe.py" mpiexec) || return
    elif ! program=$(command -v "$program"); then
        echo "pdle: PDLE_MPIEXEC is '$PDLE_MPIEXEC', which is not a program" >&2
        return 2
    fi
    mpiexec=("$program")

    # MPICH and its relatives need none of what follows, and refuse the flag.
    version=$("$program" --version 2>&1 </dev/null) || true
    [[ $version =~ \((Open\ MPI|OpenRTE)\)\ ([0-9]+) ]] || return 0
    local major=${BASH_REMATCH[2]}
    mpiexec+=(--oversubscribe)
    if [[ $(id -u) == 0 ]]; then
        export OMPI_ALLOW_RUN_AS_ROOT=${OMPI_ALLOW_RUN_AS_ROOT-1}
        export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=${OMPI_ALLOW_RUN_AS_ROOT_CONFIRM-1}
    fi
    if may_span_machines "$program"; then
        return 0
    fi

    # Looking for a network takes most of the start-up time.
    if ((major >= 5)); then
        open_mpi_default btl self,sm
    else
        open_mpi_default btl self,vader
    fi
    # A workstation's cores have other work: ranks should not spin, nor all runs share core 0.
    open_mpi_default mpi_yield_when_idle 1
    if [[ -z ${PRTE_MCA_hwloc_default_binding_policy+set} ]]; then
        open_mpi_default hwloc_base_binding_policy none
    fi
}

# may_span_machines MPIEXEC: succeed under a scheduler's allocation or a list of hosts.
may_span_machines() {
    local name etc=${1%/*}/../etc
    for name in SLURM_JOB_ID SLURM_JOBID PBS_JOBID PBS_NODEFILE LSB_JOBID PE_HOSTFILE \
        COBALT_JOBID LOADL_STEP_ID FLUX_URI OAR_JOB_ID \
        {OMPI_MCA_orte,PRTE_MCA_prte}_default_{hostfile,dash_host}; do
        [[ -z ${!name:-} ]] || return 0
    done
    grep -qs '^[[:space:]]*[^#[:space:]]' \
        {"$etc",/etc/openmpi,/etc/prte}/{openmpi,prte}-default-hostfile ||
        grep -qsE '^[^#]*_default_(hostfile|dash_host)' \
            ~/.{openmpi,prte}/mca-params.conf \
            {"$etc",/etc/openmpi,/etc/prte}/{openmpi,prte}-mca-params.conf
}

# open_mpi_default NAME VALUE: set an MCA parameter, unless the user has set it.
open_mpi_default() {
    local variable=OMPI_MCA_$1
    if [[ -z ${!variable+set} ]] &&
        ! grep -qsE "^[[:space:]]*$1[[:space:]]*=" ~/.openmpi/mca-params.conf; then
        export "$variable=$2"
    fi
}
