"""Shrinking without rotation: an independent implementation of arXiv:2209.04270.

The paper is in five small folders: `models` (the likelihoods), `theory` (the RS equations),
`fitting` (the estimator), `simulation` and `plotting`. Start with ``models/base.py`` and
``theory/equations.py``. Equation numbers in the docstrings are those of the arXiv source.

`runtime` and `app` run the work, and `extensions` goes beyond the paper. Of the files here,
``__init__.pyi`` lists the public names, each of which loads on first use; ``errors.py`` has the
errors; ``loader.py`` leads to the extensions; and ``moved.py`` keeps old module paths importable.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import lazy_loader

from covpen_utils.moved import MovedModules

sys.meta_path.insert(0, MovedModules())
_load, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name not in __all__ and name.isidentifier() and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    return _load(name)


def __dir__() -> list[str]:
    return list(__all__)
