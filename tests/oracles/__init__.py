"""Second opinions that share no numerical code with the package."""
