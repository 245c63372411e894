#!/usr/bin/env bash
# Prints the number of cores at hand, counted as mpirun counts them: without hyperthreads.
set -euo pipefail

allowed=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc)
physical=$(lscpu --parse=socket,core | grep -v '^#' | sort -u | wc -l)
cores=$((physical < allowed ? physical : allowed))

# A container may see every core of its host and be granted the time of only a few.
if [[ -r /sys/fs/cgroup/cpu.max ]]; then
    read -r quota period </sys/fs/cgroup/cpu.max
    if [[ $quota != max ]]; then
        granted=$(((quota + period - 1) / period))
        cores=$((granted < cores ? granted : cores))
    fi
fi
echo "$cores"
