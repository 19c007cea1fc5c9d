"""Taking a user's env apart, and replaying copies of its wrappers around casinos that we control."""
