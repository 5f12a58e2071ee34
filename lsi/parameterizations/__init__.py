"""Factorizations of the controller, and the one engine that optimizes over them."""
