"""Agents that learn to gamble. Torch loads only with `policies.learners.sb3`, or when a network trains."""

from policies.learners.job import Job
from policies.learners.tracks import TrackJob
from policies.learners.training import AGENTS, Run, train

__all__ = ["AGENTS", "Job", "Run", "TrackJob", "train"]
