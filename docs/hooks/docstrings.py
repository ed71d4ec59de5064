"""A Griffe extension that fits the package's docstrings and base classes to the reference.

The docstrings then need no markup that would spoil `help()`.
"""

import copy
import re

import griffe

logger = griffe.get_logger(__name__)
MODULES = ("functional", "spectrum", "interop", "experiments")
# A name or `Class.member` in backticks that is not a link's text already.
MENTION = re.compile(r"(?<![\[`])`(\w+)(?:\.(\w+))?(?:\(\))?`(?![\]`])")


class Reference(griffe.Extension):
    def on_package(self, *, pkg, **_):
        exported = {
            name: module[name]
            for module in (pkg, *(pkg[name] for name in MODULES))
            for name in map(str, module.exports)
            if module[name].is_class or module[name].is_function
        }
        classes = [each.final_target for each in exported.values() if each.is_class]
        for kind in classes:
            absorb_private_bases(kind, {each.path for each in classes})
        for each in exported.values():
            target = each.final_target if each.is_alias else each
            for part in (target, *target.members.values()):
                if part.is_alias:
                    continue
                if part.is_function:
                    spell_out_defaults(part, pkg)
                if part.docstring:
                    text = re.sub(r"(?m)^Example:$", "Examples:", part.docstring.value)
                    part.docstring.value = linked(text, target, exported)


def absorb_private_bases(kind, public):
    """Show what `kind` inherits from bases that have no page as its own, and name their bases."""
    for base in kind.resolved_bases:
        index = [each.canonical_path for each in kind.bases].index(base.path)
        if base.is_attribute:  # Another name for a class, as `_Fixed` is for `Pilot`.
            kind.bases[index] = base.value
            continue
        if base.path in public:
            continue
        absorb_private_bases(base, public)
        for name, member in base.members.items():
            if name not in kind.members:
                kind.members[name] = inherited = copy.copy(member)
                inherited.docstring = copy.copy(member.docstring)
        kind.bases[index : index + 1] = base.bases


def spell_out_defaults(function, package):
    """Show a default that is one of the package's constants as its value."""
    for parameter in function.parameters:
        if isinstance(parameter.default, griffe.ExprName):
            root, _, path = parameter.default.canonical_path.partition(".")
            if root == package.name and package[path].is_attribute:
                parameter.default = package[path].value


def linked(text, owner, exported):
    """`text` with links for its mentions of public names. An unknown member draws a warning."""

    def link(match):
        name, member = match.groups()
        # A word in lower case, such as `train`, may as well be an argument or a method.
        if name not in exported or (name.isalpha() and name.islower()):
            return match[0]
        target = exported[name]
        if member and member not in target.all_members:
            logger.warning(f"{owner.path}: {match[0]} names no member of {name}")
        if member in target.members and target[member].has_docstring:
            return f"[{match[0]}][{target.path}.{member}]"
        return match[0] if name == owner.name else f"[{match[0]}][{target.path}]"

    return MENTION.sub(link, text)
