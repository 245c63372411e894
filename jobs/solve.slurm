#!/bin/bash
# One solve on 64 ranks. It reuses the tables in DIR, and resumes a run that stopped there.
#SBATCH --job-name=dotmpi-solve
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out

source "${DOTMPI_JOBS:=$SLURM_SUBMIT_DIR/jobs}/common.sh" || exit
(($# >= 2)) || usage "sbatch jobs/solve.slurm CASE DIR [dotmpi option...]"

run_dotmpi "$SLURM_NTASKS" solve "$1" -o "$2" "${@:3}"
