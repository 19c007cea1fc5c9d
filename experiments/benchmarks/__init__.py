"""`bench`: each fast path beside its peer, in one run."""
