"""Video and image files, to tensors and back."""
