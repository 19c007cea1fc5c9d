"""Our own policies: what they share, and their tables for the casino and for games."""
