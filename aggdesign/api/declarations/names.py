"""The public names that are not commands, in the order of the API reference."""

from aggdesign.api.declarations.parts import PublicName, Task

OTHER_NAMES = (
    PublicName("new", "api.studies", Task.STUDY),
    PublicName("load", "api.studies", Task.STUDY),
    PublicName("save", "api.studies", Task.STUDY),
    PublicName("schema", "api.schema", Task.STUDY),
    PublicName("Study", "study", Task.STUDY),
    PublicName("Model", "study", Task.STUDY),
    PublicName("Parameter", "study", Task.STUDY),
    PublicName("Covariance", "study", Task.STUDY),
    PublicName("Output", "study", Task.STUDY),
    PublicName("Arm", "study", Task.STUDY),
    PublicName("Dose", "study", Task.STUDY),
    PublicName("Generator", "study", Task.STUDY),
    PublicName("Optimize", "study", Task.STUDY),
    PublicName("read_data", "api.data", Task.FIT),
    PublicName("likelihood_ratio_test", "api.commands.fit", Task.FIT),
    PublicName("aggregate_likelihood", "api.likelihood", Task.FIT),
    PublicName("AggdesignError", "core.errors", Task.ERRORS),
    PublicName("InputError", "core.errors", Task.ERRORS),
    PublicName("ComputationError", "core.errors", Task.ERRORS),
)
