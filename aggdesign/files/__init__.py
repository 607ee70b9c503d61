"""Study files, data sets, exported populations and saved runs, to and from plain objects."""
