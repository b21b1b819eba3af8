"""Moving frames through a job in chunks, with a bounded number in memory."""
