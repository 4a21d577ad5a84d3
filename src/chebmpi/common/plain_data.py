"""Operators and models as plain arrays and a JSON outline, and back.

Unlike a pickle, an outline cannot make anything run: it names only classes of this package that are loaded already,
and an instance gets its attributes without a call of any of its methods.
"""

import sys
from typing import Any

import numpy as np
from pydantic import BaseModel
from scipy import sparse

from chebmpi.common.arrays import Array

#: The packages whose classes can be stored, and whose code alone decides what is stored.
PACKAGES = ("common", "settings", "physics", "operators", "solvers", "signal", "forward_models")
_SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(tuple(f"chebmpi.{package}." for package in PACKAGES))


def outline(value: Any, arrays: list[Array]) -> Any:
    """``value`` in the types of JSON, with its arrays added to ``arrays``. What has no outline raises a TypeError."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays.append(np.asarray(value))
        return {"array" if kind is np.ndarray else "scalar": len(arrays) - 1}
    if kind is complex:
        return {"complex": [value.real, value.imag]}
    if kind in (list, tuple):
        return {kind.__name__: [outline(item, arrays) for item in value]}
    if kind in _SPARSE.values():
        return {value.format: outline(((value.data, value.indices, value.indptr), value.shape), arrays)}
    if _is_ours(kind) and hasattr(value, "__dict__") and not isinstance(value, str):
        attributes = {name: outline(item, arrays) for name, item in vars(value).items()}
        return {"instance": [kind.__module__, kind.__name__, attributes]}
    raise TypeError(f"a {kind.__name__} has no outline")


def restored(node: Any, arrays: list[Array]) -> Any:
    """The inverse of `outline`."""
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag in ("array", "scalar"):
        return arrays[content] if tag == "array" else arrays[content][()]
    if tag == "complex":
        return complex(*content)
    if tag in ("list", "tuple"):
        return (list if tag == "list" else tuple)(restored(item, arrays) for item in content)
    if tag in _SPARSE:
        return _SPARSE[tag](*restored(content, arrays))
    module, name, attributes = content
    kind = vars(sys.modules[module])[name]
    if not (isinstance(kind, type) and _is_ours(kind)):
        raise TypeError(f"{module}.{name} is no class that is stored")
    values = {key: restored(item, arrays) for key, item in attributes.items()}
    if issubclass(kind, BaseModel):
        return kind.model_construct(**values)
    instance: Any = object.__new__(kind)
    vars(instance).update(values)
    return instance
