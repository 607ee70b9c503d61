"""Other models fitted to the trials of an SSE, and how often each is chosen."""
