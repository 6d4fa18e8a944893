"""Sparse programs, the solver adapter, MPI ranks, progress and the table reader. Internal."""
