"""Figures. matplotlib loads on first use."""
