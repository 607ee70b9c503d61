"""What an SSE would find, from the large-sample formula and from resampling."""
