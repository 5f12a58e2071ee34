"""Ready-made plants. Users find them in `lsi.plants`."""
