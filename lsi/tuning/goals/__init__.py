"""The search under goals other than plain H2. It starts from the H2 results."""
