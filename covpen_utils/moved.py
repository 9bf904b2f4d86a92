"""Module paths that earlier releases printed. Importing one gives the module at its new place."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "covpen_utils.applied": "covpen_utils.extensions.applied",
    "covpen_utils.cox": "covpen_utils.extensions.cox",
    "covpen_utils.planning": "covpen_utils.extensions.planning",
    "covpen_utils.simulation.workers": "covpen_utils.runtime.workers",
    "covpen_utils.theory.covariance": "covpen_utils.extensions.scatter",
    "covpen_utils.theory.ridge": "covpen_utils.extensions.ridge",
}
"""From the old path to the new. The modules in a folder have moved with it."""


class MovedModules(MetaPathFinder, Loader):
    """An entry for `sys.meta_path`. It must come first, or a module would be loaded twice."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if fullname == old or fullname.startswith(f"{old}."):
                return ModuleSpec(fullname, self, loader_state=fullname.replace(old, new, 1))
        return None

    def exec_module(self, module: ModuleType) -> None:
        spec: Any = module.__spec__
        sys.modules[spec.name] = import_module(spec.loader_state)
