"""Writing a job's output, so that it is whole or absent and can be resumed."""
