"""A simulated camera, which makes blurred footage from sharp."""
