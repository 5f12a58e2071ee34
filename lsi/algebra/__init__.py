"""`SpatialTF`, and what it is made of."""
