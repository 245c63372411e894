"""Ranks, checkpoints, stopping and progress: how work is run, not what it computes."""
