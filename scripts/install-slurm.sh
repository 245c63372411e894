#!/usr/bin/env bash
# Installs the Slurm programs that `make test-slurm` starts, unless they are there.
set -euo pipefail

PATH=$PATH:/usr/sbin
for program in slurmctld slurmd sbatch munged; do
    if ! command -v "$program" >/dev/null; then
        exec "$(dirname "$0")/install-packages.sh" slurmctld slurmd slurm-client munge
    fi
done
