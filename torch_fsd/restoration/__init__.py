"""Video restoration: the Deblurrer, its priors and its stored weights."""
