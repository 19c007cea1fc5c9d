"""What needs no training: embedding a law, and who enters the casino."""
