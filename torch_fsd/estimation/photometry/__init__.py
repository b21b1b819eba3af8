"""What happened to the pixel values after the blur: noise, gamma, clipping, captions and bars.

Unless a comment says otherwise, the thresholds in this package were set on the validation
photographs under simulated blurs. Pixel values are encoded, with white as 1.
"""
