"""What needs no training: embedding a distribution, and mapping who makes the first bet."""
