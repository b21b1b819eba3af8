"""File-to-file jobs. `deblurring.py` and `blurring.py` are the entry points."""
