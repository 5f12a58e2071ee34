"""Controllers that each site can run: realization, reduction and running."""
