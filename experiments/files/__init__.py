"""Reading distributions, policies and scenarios as people save them, and writing without losing anything."""
