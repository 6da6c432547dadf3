"""Processor time, against programs written by hand and against the library's own simpler analyses."""
