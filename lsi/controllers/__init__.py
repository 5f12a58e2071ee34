"""The three kinds of controller, and what it takes to run one.

Start at `law`, which explains what all kinds share. `controller` is for a lattice, `machine` has a
law for each site, and `limited` adds limits to either. `links` and `wiring` describe the messages
between sites. `placement` puts a controller on its sites, `stepping` takes one step of it, and
`runner` offers that to a user's own loop.
"""
