"""The search over the taps of a controller whose communication is bounded."""
