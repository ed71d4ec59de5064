"""An MkDocs hook that brings into the site whatever the manual links to outside docs/.

The pages keep links that work in the repository. In the site, README.md is the first page, any
other text file is a page that shows it, and a folder is a page that lists its files.
"""

import os
import posixpath
import re
from pathlib import Path
from urllib.parse import unquote

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
LINK = re.compile(r"(?<=\]\()[^)\s#:]+(?=[)#])")
LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".cff": "yaml", ".json": "json"}
BINARY = {".safetensors", ".png"}


def on_files(files, config):
    pending = [ROOT / "README.md", *(DOCS / page.src_uri for page in files.documentation_pages())]
    seen = set(pending)
    while pending:
        path = pending.pop()
        if path.suffix in BINARY:
            content = path.read_bytes()
        else:
            content, targets = relinked(path)
            pending += targets - seen
            seen |= targets
        if known := files.get_file_from_path(address(path)):
            if known.is_documentation_page():
                known.content_string = content
        else:
            unlisted = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, address(path), content=content, inclusion=unlisted))
    return files


def address(path):
    """Where a file or folder of the repository lies in the site."""
    if path == ROOT / "README.md":
        return "index.md"
    if path.is_dir():
        return address(path / "index.md")
    # MkDocs leaves out the names that start with a dot.
    parts = path.relative_to(DOCS if path.is_relative_to(DOCS) else ROOT).parts
    name = "/".join(part.lstrip(".") for part in parts)
    return name if path.suffix in {".md", *BINARY} else f"{name}.md"


def relinked(path):
    """The Markdown for `path` with the site's links, and the paths that those lead to."""
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        names = sorted(name for name in os.listdir(path) if not name.startswith((".", "__pycache")))
        text = title + "".join(f"- [`{name}`]({name})\n" for name in names)
    else:
        text = path.read_text(encoding="utf-8")
        if path.suffix != ".md":
            return f"{title}````{LANGUAGES.get(path.suffix, 'text')}\n{text}\n````\n", set()
    folder, targets = path if path.is_dir() else path.parent, set()

    def relink(match):
        target = (folder / unquote(match[0])).resolve()
        if not (target.exists() and target.is_relative_to(ROOT)):
            return match[0]  # MkDocs reports it.
        # A folder's own first page stands for it.
        target = next(filter(Path.exists, [target / "README.md", target / "index.md"]), target)
        targets.add(target)
        return posixpath.relpath(address(target), posixpath.dirname(address(path)) or ".")

    return LINK.sub(relink, text), targets
