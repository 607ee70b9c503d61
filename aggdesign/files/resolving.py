"""Reading the files that a study names, once for each command."""

from aggdesign.files.prior_files import read_priors
from aggdesign.study import Study
from aggdesign.study.resolved import Contents, ResolvedStudy


def resolve(study: Study) -> ResolvedStudy:
    """The study with what its generator's file and its priors hold now."""
    if study.generator is None or not study.generator.file_name:
        return ResolvedStudy.of(study, Contents(priors=read_priors(study)))
    # Imported here, as most studies have no need of the reader of tables.
    from aggdesign.files.generator_files import read_generator_file

    generator, digest = read_generator_file(study.generator, study.model)
    return ResolvedStudy.of(study, Contents(generator, digest, read_priors(study)))
