"""Running other people's code so that it leaves their generators, networks and files as they were."""
