"""Plots. They are imported, with matplotlib, only when one is asked for."""
