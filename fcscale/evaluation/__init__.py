"""Measures of a clustering, comparison of two, and the simulator."""
