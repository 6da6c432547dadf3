"""Measurements of speed and of agreement with the papers. Run each from the project's root with python -m."""
