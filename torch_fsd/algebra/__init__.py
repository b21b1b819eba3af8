"""The t-product and the linear algebra built on it."""
