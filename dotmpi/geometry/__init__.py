"""Meshes, domains and target shapes. Nothing here knows of files or MPI."""
