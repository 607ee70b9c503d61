"""NONMEM-style event records, read as individual data.

`reading` calls a module for each group of columns, and these work on whole columns at once. `assembly` then
hands each distinct sequence of records to `timeline`, which follows it row by row to make a schedule.
"""
