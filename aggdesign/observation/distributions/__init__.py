"""One file a distribution, named as `Output.distribution` names it. Each defines `DISTRIBUTION`."""
