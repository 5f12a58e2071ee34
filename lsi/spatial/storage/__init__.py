"""How a `SpatialTF` is held, read and multiplied.

Start at `value`, which chooses between two forms. Every transfer function is a `series`: a finite
head and a shared tail. Expressions in `z` are also `rational` while they are small, in 200 digits,
so that their poles cancel and their factors keep their accuracy.
"""
