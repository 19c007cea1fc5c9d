"""Probability distributions of wealth, with finite or infinite tails."""
