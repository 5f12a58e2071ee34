"""Ready-made plants, which users find in `lsi.plants`.

Each is a short subclass of `LTSIPlant`. `heat` is the simplest, and the model for a new one.
"""
