"""One file for each method of estimation, which puts together the parts in the folders beside this one."""
