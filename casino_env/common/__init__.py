"""Helpers that know nothing of the game: checks, arrays, compiling, random streams and the step counter."""
