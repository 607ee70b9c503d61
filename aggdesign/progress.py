"""`silenced`, with which a program hides notices and progress bars. The package uses `core.progress`."""

from aggdesign.core.progress import silenced

__all__ = ["silenced"]
