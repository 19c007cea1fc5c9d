"""The solvers of finite games."""
