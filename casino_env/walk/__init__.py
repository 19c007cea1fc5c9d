"""The house rules, the states that they allow, how probability flows through those, and the scenarios."""
