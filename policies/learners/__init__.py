"""Agents that learn to gamble. Torch loads only with `policies.learners.sb3`, or when a network trains."""

from policies.learners.jobs import Job, TrackJob
from policies.learners.linear_features import LinearLogits
from policies.learners.training import AGENTS, Run, train

__all__ = ["AGENTS", "Job", "LinearLogits", "Run", "TrackJob", "train"]
