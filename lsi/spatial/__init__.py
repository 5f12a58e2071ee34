"""`SpatialTF`, a transfer function in time and space, and the sites on which it acts.

Start at `spatial_tf`. A static one is a set of `taps` at `offsets`, and four static ones make a
`local_system`, which is what a site can run. `sites` holds finite sets of sites, and `folding`
turns taps into matrices on them. Only this package knows the `storage` of a `SpatialTF`.
"""
