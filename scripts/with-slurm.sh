#!/usr/bin/env bash
# Runs a command beside a private one-node Slurm, and stops that Slurm afterwards.
# All of it lives in a network namespace that has only loopback, so nothing outside can reach it
# and its ports are always free. The machine's own Slurm configuration is never read.
set -euo pipefail
PATH=$PATH:/usr/sbin

if [[ ${1:-} != --inside ]]; then
    as_user=()
    ((EUID == 0)) || as_user=(--map-current-user --keep-caps)
    exec unshare "${as_user[@]}" --net "$0" --inside "$@"
fi
shift
ip link set lo up
# With 127.0.0.1 alone, getaddrinfo tells Slurm that the machine has no IPv4.
ip address add 127.0.0.2/8 dev lo

# Not under TMPDIR: the paths of sockets must be short.
state=$(mktemp -d /tmp/dotmpi-slurm.XXXXXX)
chmod 755 "$state"
mkdir "$state/controller" "$state/node"
user=$(id -un)
host=$(hostname -s)
export SLURM_CONF=$state/slurm.conf
# Open MPI passes over loopback unless told.
export OMPI_MCA_oob_tcp_if_include=lo PRTE_MCA_prte_if_include=lo

# The node claims 64 CPUs so that the scripts' own requests are accepted; tests ask for fewer.
cat >"$SLURM_CONF" <<CONF
ClusterName=dotmpi
SlurmctldHost=$host(127.0.0.1)
SlurmUser=$user
SlurmdUser=$user
AuthType=auth/munge
AuthInfo=socket=$state/munge.socket,cred_expire=5
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
KillWait=2
NodeName=$host NodeAddr=127.0.0.1 CPUs=64
PartitionName=test Nodes=ALL Default=YES
CONF
# Newer releases would otherwise ask systemd for a control group.
[[ $(slurmd -V) =~ \ 2[0-3]\. ]] || echo CgroupPlugin=disabled >"$state/cgroup.conf"

daemons=()
stop() {
    if $ready; then
        scancel --user="$user"
        wait_until no_jobs_left || echo "Some jobs outlived their cancellation." >&2
    fi
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$state"
}
start() {
    "$@" >"$state/$1.log" 2>&1 &
    daemons+=($!)
}
wait_until() {
    local deadline=$((SECONDS + 30))
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.25
    done
}
node_is_idle() { [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }
no_jobs_left() { [[ -z $(squeue --noheader) ]]; }
give_up() {
    tail -n 20 "$state"/*.log >&2
    echo "The private Slurm did not start." >&2
    exit 1
}
ready=false
trap stop EXIT

(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
start munged --foreground --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munged.pid" --seed-file="$state/munged.seed"
wait_until test -S "$state/munge.socket" || give_up
start slurmctld -D
start slurmd -D -N "$host"
wait_until node_is_idle || give_up
ready=true

"$@"
