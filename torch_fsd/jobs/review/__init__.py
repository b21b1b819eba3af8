"""Showing the user what a job will do to each shot: as a plan to edit, or a report to look at."""
