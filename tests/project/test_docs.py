"""The manual's code runs, its links lead somewhere, and every public name is documented."""

import doctest
import importlib
import inspect
import re
import sys
import types
from pathlib import Path
from urllib.parse import unquote

import pytest
import torch
import yaml

import otfs_torch as ot

ROOT = Path(__file__).parents[2]
PAGES = [
    path
    for pattern in ("README.md", "docs/**/*.md", "models/*.md", "datasets/*.md", "examples/*.md")
    for path in sorted(ROOT.glob(pattern))
]
PUBLIC = ["", ".functional", ".spectrum", ".interop", ".experiments"]
FAMILIES = (ot.Detector, ot.ChannelEstimator, ot.Distortion, ot.Pilot, ot.Precoder)
PARTS = [
    name
    for name in ot.__all__
    if inspect.isclass(getattr(ot, name)) and issubclass(getattr(ot, name), FAMILIES)
]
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


def public_names():
    for suffix in PUBLIC:
        module = importlib.import_module(f"otfs_torch{suffix}")
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def test_the_reference_has_every_public_name_once():
    text = "\n".join(map(prose, ROOT.glob("docs/reference/*.md")))
    listed = re.findall(r"(?m)^::: (\S+)$", text)
    expected = {name for name, _ in public_names()} | {f"otfs_torch{end}" for end in PUBLIC[1:]}
    assert sorted(listed) == sorted(expected)


@pytest.mark.parametrize("name", PARTS)
def test_a_part_has_an_example_and_documents_each_argument(name):
    kind = getattr(ot, name)
    text = inspect.cleandoc(kind.__doc__)
    examples = doctest.DocTestParser().get_examples(text)
    assert any(f"ot.{name}" in example.source for example in examples)
    assert any(example.want for example in examples)
    section = re.search(r"(?m)^Args:\n((?: .*\n)+)", text)
    documented = re.findall(r"(?m)^    (\w+): \S", section[1] if section else "")
    takes_none = kind.__init__ is torch.nn.Module.__init__
    assert documented == (
        [] if takes_none else list(inspect.signature(kind.__init__).parameters)[1:]
    )


@pytest.mark.parametrize("suffix", PUBLIC)
def test_the_examples_run_as_pasted(suffix):
    """Unlike `--doctest-modules`, this lends them no names from their modules."""
    module = importlib.import_module(f"otfs_torch{suffix}")
    runner, report = doctest.DocTestRunner(verbose=False), []
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isclass(value) or inspect.isfunction(value):
            for example in doctest.DocTestFinder().find(value, name, globs={}):
                runner.run(example, out=report.append)
    assert not runner.failures, "".join(report)


def test_the_citation_has_the_version_of_the_package():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == ot.__version__
