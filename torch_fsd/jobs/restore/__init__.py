"""Running a model on each stretch of a clip, with the blur that was found in it."""
