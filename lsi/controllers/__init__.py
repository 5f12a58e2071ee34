"""Controllers that each site can run: realization, verification, reduction and simulation."""
