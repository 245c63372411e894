#!/bin/bash
# The tables alone, as DIR/tables.h5, for later solves.
#SBATCH --job-name=dotmpi-table
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out

source "${DOTMPI_JOBS:=$SLURM_SUBMIT_DIR/jobs}/common.sh" || exit
(($# >= 2)) || usage "sbatch jobs/table.slurm CASE DIR [dotmpi option...]"

run_dotmpi "$SLURM_NTASKS" table "$1" -o "$2" "${@:3}"
