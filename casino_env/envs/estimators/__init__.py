"""Estimates of the agent's exit distribution, around which the CPT rewards are expanded."""
