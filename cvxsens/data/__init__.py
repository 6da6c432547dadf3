"""A user's table and formulas in, clean arrays out."""
