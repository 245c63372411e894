#!/bin/bash
# Installed as /usr/local/bin/mpirun by dotmpi's `make setup`, when root runs it. Safe to delete.
# Open MPI refuses root unless told. This tells it for dotmpi, and for no other command.
for argument in "$@"; do
    if [[ $argument == dotmpi || $argument == */bin/dotmpi ]]; then
        export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    fi
done
# Called by its full path, mpirun would put /usr/bin ahead of an active venv on the ranks' PATH.
exec -a mpirun /usr/bin/mpirun "$@"
