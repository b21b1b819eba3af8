"""`Deblurrer`, the model for frames that share one kernel, and its parts."""
