"""Datasets: their layouts, windows cut from them, and the simulated camera."""
