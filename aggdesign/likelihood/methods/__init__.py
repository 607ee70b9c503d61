"""One file for each method of estimation."""
