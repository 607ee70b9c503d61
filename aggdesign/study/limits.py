"""The largest study that is accepted. Each limit is far above real use and listed in docs/limits.md."""

from aggdesign.core.errors import at_most as at_most

FILE_BYTES = 1_000_000
INCLUDED_FILES = 10
EXPRESSION_DEPTH = 100
EQUATION_CHARACTERS = 100_000
STATEMENTS = 2_000
STATES = 200
PARAMETERS = 500
RANDOM_EFFECTS = 100
OUTPUTS = 50
ARMS = 1_000
SUBJECTS = 10_000_000
DOSES = 10_000
STUDY_DOSES = 200_000
SAMPLES = 2_000
OCCASIONS = 100
TIME = 1e12
SPREAD = 1e100
