"""The manual's code runs, its links lead somewhere, and every public name is documented."""

import importlib
import inspect
import re
import sys
import types
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for pattern in ("README.md", "docs/*.md", "models/*.md", "datasets/*.md", "examples/*.md")
    for path in sorted(ROOT.glob(pattern))
]
PUBLIC = ["", ".functional", ".spectrum", ".interop", ".experiments"]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def page_name(path):
    return path.relative_to(ROOT).as_posix()


def python_blocks(page):
    """Each block's code, after blank lines that keep a traceback's line numbers the page's."""
    text = page.read_text(encoding="utf-8")
    for match in FENCE.finditer(text):
        if match[2] == "python":
            code = re.sub(f"(?m)^{match[1]}", "", match[3])
            yield "\n" * text.count("\n", 0, match.start(3)) + code


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.+)$", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(python_blocks(page))], ids=page_name
)
def test_the_code_runs(page, monkeypatch):
    module = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for code in python_blocks(page):
        try:
            exec(compile(code, str(page), "exec"), vars(module))
        except ImportError as error:
            if "needs the extra" in str(error):
                pytest.skip(str(error))
            raise


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            broken.append(link)
    assert not broken


def undocumented_members(kind):
    for name, member in vars(kind).items():
        is_code = isinstance(member, (types.FunctionType, property, classmethod, staticmethod))
        # The class's docstring describes its call, and an override is described by its base.
        inherited = any(hasattr(base, name) for base in kind.__mro__[1:])
        if is_code and not name.startswith("_") and not inherited and not member.__doc__:
            yield f"{kind.__name__}.{name}"


@pytest.mark.parametrize("suffix", PUBLIC)
def test_every_public_name_has_a_docstring(suffix):
    module = importlib.import_module(f"otfs_torch{suffix}")
    missing = []
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isclass(value) or inspect.isfunction(value) or inspect.ismodule(value):
            # A dataclass without a docstring is given its signature as one.
            if not value.__doc__ or value.__doc__.startswith(f"{name}("):
                missing.append(name)
            missing += undocumented_members(value) if inspect.isclass(value) else []
    assert not missing
