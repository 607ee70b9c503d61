"""A MkDocs hook that puts figures/ into the site. The pages link to it as it lies in the repository."""

from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add each figure to the site, as if figures/ were within docs/."""
    for path in (ROOT / "figures").iterdir():
        files.append(File(f"figures/{path.name}", str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point a page's links at the figures' place in the site."""
    return markdown.replace("../figures/", "figures/")
