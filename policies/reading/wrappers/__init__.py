"""Taking a user's env apart, and replaying copies of its wrappers around envs that we control."""
