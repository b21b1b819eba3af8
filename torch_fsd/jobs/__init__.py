"""File-to-file jobs."""
