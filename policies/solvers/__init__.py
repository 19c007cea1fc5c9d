"""The best strategy of each kind of gambler, with a proof of how close it is."""
