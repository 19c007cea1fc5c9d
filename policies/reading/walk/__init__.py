"""How an agent sees the casino, and which records of a model rule that out."""
