"""What exists only for earlier releases: version 1 of the suite."""
