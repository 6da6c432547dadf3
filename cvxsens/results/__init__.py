"""Frozen results, their text and HTML forms, and their plots. They hold plain values only."""
