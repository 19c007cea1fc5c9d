"""Four assignments and their grader. Answers are computed from each student's parameters."""
