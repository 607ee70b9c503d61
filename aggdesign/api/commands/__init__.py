"""The functions behind the commands that assess, optimise, simulate, fit and convert: one file each."""
