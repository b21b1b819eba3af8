"""Operators that are made of others, or of a function."""
