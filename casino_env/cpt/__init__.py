"""Cumulative prospect theory: what a distribution of wealth is worth to a gambler."""
