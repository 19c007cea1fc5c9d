"""The tables and outcomes that only the casino has: open sides, the peak and the embeddings."""
