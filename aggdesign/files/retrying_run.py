"""A saved run that outlasts a full disk or a lost connection."""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.progress import notice
from aggdesign.core.text.ledger import AnyPath, current_ledger
from aggdesign.files.runs import SavedRun


class RetryingRun(SavedRun):
    """The trials go on when replicates cannot be saved. Those are tried again with each later batch."""

    def __init__(self, folder: AnyPath, study: str) -> None:
        super().__init__(folder, study)
        self._unsaved: list[Floats] = []
        self._failure: InputError | None = None

    def append(self, rows: Floats) -> None:
        """Save these rows and any that are left over. A failure is entered in the ledger, and not raised.

        It is taken out again if a later batch succeeds.
        """
        ledger = current_ledger()
        if ledger is None:  # Nobody would report the failure.
            super().append(rows)
            return
        self._unsaved.append(rows)
        try:
            super().append(np.concatenate(self._unsaved))
        except InputError as error:
            if self._failure is None:
                notice(f"{error.file}: {error.cause}. The trials go on, and saving is tried again.")
                fix = "The result is whole, but the folder lacks some of its replicates"
                self._failure = InputError(error.cause, fix, file=error.file)
                ledger.failures.append(self._failure)
            return
        self._unsaved.clear()
        if self._failure is not None:
            ledger.failures.remove(self._failure)
            self._failure = None
