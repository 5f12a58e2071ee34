"""What the whole package uses, and no user needs.

`arguments` reads what people type, `names` holds the names of signals, `resources` keeps work
within memory and threads, and `reporting` has warnings and progress bars. Start at `arguments`.
"""
