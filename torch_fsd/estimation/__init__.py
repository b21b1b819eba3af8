"""What footage shows of the camera that filmed it. Nothing here restores a frame."""
