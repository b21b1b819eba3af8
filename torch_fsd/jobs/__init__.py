"""Jobs on files and frames. `deblur.py` and `blur.py` are the entry points."""
