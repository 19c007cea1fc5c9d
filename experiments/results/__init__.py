"""What a study finds: a score for each policy, their summary over seeds, and both as the rows of tables."""

from experiments.results.comparison import Comparison
from experiments.results.score import Failure, Score

__all__ = ["Comparison", "Failure", "Score"]
