"""Objects from plain settings and back, driven by their constructors' signatures.

Scenarios, recipes and model files all go through here. A part is written as its class's name, or
as a mapping with that name under `type`. Only the library's own classes can be named, unless the
caller allows imports, so a model file cannot run code.
"""

from otfs_torch._config.classes import is_ours
from otfs_torch._config.describing import describe
from otfs_torch._config.reader import Reader, SettingError, locate

__all__ = ["Reader", "SettingError", "describe", "is_ours", "locate"]
