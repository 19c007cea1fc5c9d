"""What exists only for earlier releases: the old names of modules, and their pickled envs."""
