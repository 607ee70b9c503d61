"""Reading the files that a study names, once for each command."""

from collections.abc import Collection

from aggdesign.core.errors import InputError
from aggdesign.files.named.priors import read_priors, read_uncertainties
from aggdesign.files.study_file import located_in
from aggdesign.study import Study
from aggdesign.study.resolved import Contents, ResolvedStudy, SbmlText
from aggdesign.study.settings.scenarios import ResolvedScenario


def resolve(study: Study) -> ResolvedStudy:
    """The study with what its generator's file, its priors and its arms' population files hold now."""
    generator = None
    digest = ""
    if study.generator is not None and study.generator.file_name:
        # Imported here, as most studies have no need of the reader of tables.
        from aggdesign.files.named.generators import read_generator_file

        generator, digest = read_generator_file(study)
    priors = tuple(_with_rows(prior) if isinstance(prior, Study) else prior for prior in read_priors(study))
    scenarios: tuple[ResolvedScenario, ...] = ()
    if study.optimize.scenarios:
        from aggdesign.files.named.scenarios import read_scenarios

        scenarios = read_scenarios(study, resolve)
    arms = [arm for scenario in scenarios for arm in scenario.study.arms if arm.population]
    also = sorted({name for arm in arms for name in arm.joint_covariates.columns})
    study = _with_rows(study, generator.text if isinstance(generator, SbmlText) else None, also)
    return ResolvedStudy.of(study, Contents(generator, digest, priors, read_uncertainties(study), scenarios))


def _with_rows(study: Study, sbml: str | None = None, also: Collection[str] = ()) -> Study:
    """The study with the subjects of its population files, and checked again now that they are known."""
    if not any(arm.population for arm in study.arms):
        return study
    from aggdesign.files.named.populations import with_rows
    from aggdesign.study.checks.cross_checks import check_study

    try:
        read = study.unchecked(arms=with_rows(study, sbml, also))
        check_study(read)
    except InputError as error:
        raise error if error.file else located_in(error, study) from None
    return read
