"""`torch-fsd check`, which tries a device. Only torch, NumPy and safetensors must be there."""
