"""Text files and TOML, read into plain values. Nothing here knows what a study is."""
