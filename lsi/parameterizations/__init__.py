"""The base class, and one file for each factorization of the controller."""
