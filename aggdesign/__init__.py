"""Sampling times and expected precision for population PK/PD studies.

The public names are declared in `api.declarations`. Each is imported on first use, so that `import aggdesign`
and `--help` stay quick. Editors read them from `__init__.pyi`.
"""

from typing import Any

from aggdesign.core.presentation import install_presenter as _install_presenter
from aggdesign.report.presenter import ReportPresenter as _ReportPresenter
from aggdesign.version import __version__ as __version__

# Importing any module of the package runs this, so a result that is unpickled in a new process prints too.
_install_presenter(_ReportPresenter())


def __getattr__(name: str) -> Any:
    from aggdesign.api.public import PUBLIC_NAMES, load_public

    if name == "__all__":
        return __dir__()
    if name not in PUBLIC_NAMES:
        raise AttributeError(f"module 'aggdesign' has no attribute '{name}'")
    # Threads that ask at the same moment all get the first value, which is the one that pickle finds.
    return globals().setdefault(name, load_public(name))


def __dir__() -> list[str]:
    from aggdesign.api.public import PUBLIC_NAMES

    return ["__version__", *sorted(PUBLIC_NAMES)]
