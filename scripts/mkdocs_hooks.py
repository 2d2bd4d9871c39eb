"""Put the notebooks into the site, and keep the links between them and the pages working.

In the repository a page links to `../notebooks/NAME.ipynb` and a notebook to `../docs/NAME.md`, so
that both can be read without a build. mkdocs-jupyter renders the notebooks, and leaves their links.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority, get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
LINK = re.compile(r'href="([\w./-]+\.(?:md|ipynb))(#[^"]*)?"')
log = get_plugin_logger("notebooks")


@event_priority(100)  # before mkdocs-jupyter looks for notebooks
def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the notebooks, which lie outside docs/."""
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        name = f"notebooks/{path.name}"
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point a page's links at the site's copies of the notebooks."""
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(html: str, page: Page, files: Files, **_: object) -> str:
    """Point a notebook's links at the built pages. A broken one fails a strict build."""
    if not page.file.src_uri.endswith(".ipynb"):
        return html

    def resolve(link: re.Match[str]) -> str:
        name = posixpath.normpath(f"notebooks/{link[1]}").removeprefix("docs/")
        if (target := files.get_file_from_path(name)) is None:
            log.warning("%s links to %s, which does not exist.", page.file.src_uri, link[1])
            return link[0]
        return f'href="{target.url_relative_to(page.file)}{link[2] or ""}"'

    return LINK.sub(resolve, html)
