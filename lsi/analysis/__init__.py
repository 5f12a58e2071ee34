"""What a plant or a loop does: hidden modes, the centralized cost, stability and norms."""
