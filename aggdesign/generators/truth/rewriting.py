"""A derived quantity of the model, rewritten to use the generator's curves and nothing of the model's."""

from collections.abc import Mapping

from aggdesign.population.derived.people import People
from aggdesign.population.derived.switches import names_behind_term
from aggdesign.population.derived.typical import TypicalEvaluation, with_occasions
from aggdesign.population.population import Population
from aggdesign.study import Study, limits
from aggdesign.study.language.expressions import Call, Expression, Name, Number
from aggdesign.study.language.parser import names_in
from aggdesign.study.model.derived_terms import (
    Arithmetic,
    CurveFeature,
    ModelValue,
    PopulationValue,
    SubjectMean,
    Term,
    changing_names,
    terms_in,
)

_MOST_NAMES = 5_000
"""In one expression with its definitions written out."""


class NotGiven(Exception):
    """The generator cannot give a quantity. The text is a sentence without its full stop."""


def has_curve(term: Term) -> bool:
    """Whether it uses a function of a curve, and so has a true value of the generator's own."""
    return any(isinstance(part, CurveFeature) for part in terms_in(term))


class Rewriter:
    """Puts the generator's variables in the place of the model's, and numbers in the place of parameters.

    Args:
        study: It has a generator.
        variables: The generator's expression for each of the model's variables that it has.
        reference: The values of the model's estimated parameters, if they are known.
    """

    def __init__(
        self, study: Study, variables: Mapping[str, Expression], reference: Mapping[str, float] | None
    ) -> None:
        assert study.generator is not None
        self.model = study.model
        self.variables = variables
        self.covariate_names = study.generator.rename if study.generator.model is not None else {}
        people = People(study.arms)
        population = with_occasions(Population(self.model), people.arms)
        theta = population.theta.copy()
        self.estimated = population.names
        self.unknown = set(population.names)
        if reference is not None:
            theta[:] = [reference[name] for name in population.names]
            self.unknown = set()
        self.values = self.model.values | dict(zip(population.names, theta.tolist(), strict=True))
        self.of_model = TypicalEvaluation(population, people, theta[None], has_slopes=False)
        self._terms: dict[tuple[Term, bool], Term] = {}
        self._names_left = _MOST_NAMES

    def term(self, term: Term, is_individual: bool = False) -> Term:
        """The same quantity of the generator. `is_individual` holds within a mean over subjects.

        Raises:
            NotGiven: If it needs something that only the model has.
        """
        if (term, is_individual) not in self._terms:
            self._terms[term, is_individual] = self._rewritten(term, is_individual)
        return self._terms[term, is_individual]

    def _rewritten(self, term: Term, is_individual: bool) -> Term:
        self._names_left = _MOST_NAMES
        if isinstance(term, Arithmetic):
            inputs = {name: self.term(inner, is_individual) for name, inner in term.inputs.items()}
            return Arithmetic(term.expression, inputs)
        if isinstance(term, CurveFeature):
            curve = self._expression(term.curve, is_individual, 0)
            arguments = tuple(self.term(argument, is_individual) for argument in term.arguments)
            return CurveFeature(term.function, curve, term.setting, arguments)
        if isinstance(term, SubjectMean) and has_curve(term):
            return SubjectMean(self.term(term.term, is_individual=True))
        if isinstance(term, ModelValue) and is_individual:
            return ModelValue(self._expression(term.expression, True, 0), term.setting)
        for part in terms_in(term):
            names = {part.name} if isinstance(part, PopulationValue) else names_behind_term(part, self.model)
            for name in sorted(names):
                self._require_known(name)
        return Arithmetic(Number(float(self.of_model.of(term).value[0])), {})

    def _expression(self, expression: Expression, is_individual: bool, depth: int) -> Expression:
        """A definition that the generator lacks is written out, unless its curve rests on an estimate."""
        self._names_left -= 1
        if depth > limits.EXPRESSION_DEPTH or self._names_left < 0:
            raise NotGiven("Its curve is defined in too many steps")
        if isinstance(expression, Number):
            return expression
        if isinstance(expression, Call):
            arguments = (self._expression(part, is_individual, depth + 1) for part in expression.arguments)
            return Call(expression.function, tuple(arguments))
        name = expression.name
        system = self.model.system
        is_changing = name in changing_names(system)
        if name in self.variables and (is_changing or name in self.model.outputs):
            return self.variables[name]
        if name in system.of_kind("define") and not (is_changing and self._reads_estimates(name)):
            return self._expression(system.of_kind("define")[name].expression, is_individual, depth + 1)
        if is_changing:
            raise NotGiven(f"It has no curve for '{name}'")
        if name not in self.model.parameters:
            return Name(self.covariate_names.get(name, name))
        parameter = self.model.parameters[name]
        if is_individual and (parameter.iiv is not None or parameter.iov is not None):
            raise NotGiven(f"Its subjects have no values of the model's parameter '{name}'")
        self._require_known(name)
        return Number(self.values[name])

    def _reads_estimates(self, name: str) -> bool:
        """Whether a definition uses an estimated parameter on its way down to the generator's variables."""
        definitions = self.model.system.of_kind("define")
        changing = changing_names(self.model.system)
        seen = {name}
        pending = [name]
        while pending:
            for used in set(names_in(definitions[pending.pop()].expression)) - seen:
                seen.add(used)
                if used in definitions and not (used in self.variables and used in changing):
                    pending.append(used)
        return not seen.isdisjoint(self.estimated)

    def _require_known(self, name: str) -> None:
        if name in self.unknown:
            raise NotGiven(f"It has no value of the model's parameter '{name}'")
