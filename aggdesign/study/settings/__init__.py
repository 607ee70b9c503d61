"""The study file's tables besides the model and the arms."""
