"""Pools of workers: serial, local processes and MPI."""
