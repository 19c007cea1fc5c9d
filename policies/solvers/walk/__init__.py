"""The solvers of the casino."""
