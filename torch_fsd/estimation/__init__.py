"""What footage shows of the camera: noise, gamma, borders, flow and kernels."""
