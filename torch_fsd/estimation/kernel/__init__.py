"""One kernel for a whole frame. `blind.py` is the entry point.

Unless a comment says otherwise, the thresholds in this package were set on the validation
photographs under simulated blurs, and on sharp photographs of the training set.
"""
