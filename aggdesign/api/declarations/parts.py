"""What a declaration is made of."""

from enum import Enum
from typing import Literal, NamedTuple


class Task(Enum):
    """What a user sets out to do. Each is a page of the API reference, and its value is the page's title."""

    STUDY = "Describe a study"
    DESIGN = "Evaluate and optimise"
    SIMULATE = "Simulate and predict"
    FIT = "Fit"
    QUESTIONS = "Answer questions"
    CONVERT = "Convert"
    RESULTS = "Results"
    ERRORS = "Errors"


class Basis(Enum):
    """What a command's figures come from. `api.usage` tells from it which keys of a study play a part."""

    INFORMATION = "A method's expected information, for the design as a whole."
    INFORMATION_OVER_TIMES = "A method's expected information, at many sampling times."
    SIMULATED_TRIALS = "A method's fits to simulated trials, made or predicted."
    DATA = "A method's fit to the user's data."
    STUDY = "The study alone, with no choice of method."
    OTHER_FILE = "A file that is not a study."


class Argument(NamedTuple):
    """A positional argument of a command.

    Attributes:
        name: Its name in the function. The command line shows it in capitals.
        many: Whether it takes one or more values, as `*name` does in the function.
    """

    name: str
    many: bool = False


class Option(NamedTuple):
    """An option of a command. One that is not typed is not passed, so the function's default holds.

    Attributes:
        flag: As it is typed, such as "--data-out".
        help: What `--help` and the command reference say of it.
        kind: The type of its value. `bool` is a switch, `tuple` is LOW,HIGH, and `dict` is NAME=VALUE, which
            may be repeated.
        metavar: What stands for the value in the help, where the name of its type does not.
        choices: The only texts that it accepts.
        bounds: The least and the greatest whole number that it accepts. None is no bound.
        repeated: Whether it may be given several times, which gives a tuple.
        required: Whether the command line insists on it.
        keyword: Its name in the function, where that is not the flag's.
        writes: For an output, which is claimed before the work starts: a "file", which is saved once there
            is a result, or the folder of a saved "run", which grows during the work.
        may_replace: The argument whose study file this output may be. No other input is ever replaced.
        each: In a `dict`, the kind of each value: `float` or `tuple`.
    """

    flag: str
    help: str
    kind: type = str
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    bounds: tuple[int, int | None] | None = None
    repeated: bool = False
    required: bool = False
    keyword: str | None = None
    writes: Literal["file", "run"] | None = None
    may_replace: str | None = None
    each: type = float

    @property
    def name(self) -> str:
        """Its name in the function."""
        return self.keyword or self.flag.removeprefix("--").replace("-", "_")


class PublicName(NamedTuple):
    """A function or a class that `aggdesign` offers.

    Attributes:
        name: Its name in the package and in its module.
        module: Where it is defined, below `aggdesign`.
        task: Its page in the API reference.
    """

    name: str
    module: str
    task: Task


class Command(NamedTuple):
    """A public function that gives a `Result`, and is a command of the command line too.

    Attributes:
        name: As it is typed. The function has underscores for its hyphens.
        module: Where the function is defined, below `aggdesign`.
        task: Its page in the API reference.
        basis: What its figures come from.
        help: What `--help` says of it. The first line stands in the list of commands.
        arguments: Its positional arguments, which are the function's first.
        options: Its own options, in the order of its help.
        running: Those of "seed", "jobs" and "scheduler" that the function takes. The command line accepts
            all three everywhere, and warns of one that plays no part.
        tables: The tables that its result may have, so that `--csv` can be refused before the work instead
            of after it. A table that is missing here is still checked, when it is saved.
        pointers: Flags that it lacks but that a user may well try, each with what to type instead.
    """

    name: str
    module: str
    task: Task
    basis: Basis
    help: str
    arguments: tuple[Argument, ...]
    options: tuple[Option, ...]
    running: tuple[str, ...]
    tables: tuple[str, ...]
    pointers: tuple[tuple[str, str], ...] = ()

    @property
    def public_name(self) -> PublicName:
        """Its function."""
        return PublicName(self.name.replace("-", "_"), self.module, self.task)
