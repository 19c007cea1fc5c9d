"""Skorokhod embeddings: stopping rules whose exit wealth has a given distribution."""
