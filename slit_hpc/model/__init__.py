"""Immutable descriptions of a job and of its results, shared by every other layer."""
