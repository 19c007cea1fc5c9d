"""The HTML page of a study, and its table for a paper."""
