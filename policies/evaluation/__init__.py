"""What a policy does and what it is worth: exactly where possible, by simulation otherwise."""
