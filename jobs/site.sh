# Everything that differs from one cluster to the next. All the job scripts read this file.
# A variable that is already exported at submission wins over its line here.

# The modules that dotmpi was installed with.
# module load python openmpi petsc hdf5

# Slurm's queue and account, used by jobs/submit.
# export SBATCH_PARTITION=${SBATCH_PARTITION:-compute}
# export SBATCH_ACCOUNT=${SBATCH_ACCOUNT:-my-project}

# The Python that has dotmpi. The default is that of `make setup`.
: "${DOTMPI_PYTHON:=$DOTMPI_JOBS/../.venv/bin/python}"

# What starts the ranks: srun, or an mpirun or mpiexec by name or path.
: "${DOTMPI_LAUNCHER:=mpirun}"

# srun's --mpi. `srun --mpi=list` shows the choices.
: "${DOTMPI_SRUN_MPI:=pmix}"

# Seconds of the wall time that are kept back for starting and leaving.
: "${DOTMPI_MARGIN:=30}"

# How often a Slurm job that stopped early goes back in the queue by itself.
: "${DOTMPI_REQUEUES:=3}"
