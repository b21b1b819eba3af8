"""A clip's shots, and the verdict on which blur each stretch of a shot has."""
