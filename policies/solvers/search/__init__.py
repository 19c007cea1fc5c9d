"""The search for the best distribution, which the casino and games share."""
