"""What leaves Python: saved files, MATLAB matrices, and C code.

Start at `files` for `save` and `load`, whose content the `manifest` describes, and at `c` for
`export_c`.
"""
