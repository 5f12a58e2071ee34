"""C code for a controller, for the whole machine and for each site.

Start at `export`. `source` fills the `tables` and the `self_test` into the templates, which are
ordinary C.
"""
