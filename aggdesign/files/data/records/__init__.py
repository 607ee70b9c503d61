"""NONMEM-style event records, read as individual data."""
