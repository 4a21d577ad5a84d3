"""The reconstruction methods. Each file here defines one as ``METHOD``, and is named after it.

Nothing else lists them: the settings take their names from the files, and all other parts ask for their traits.
"""

from importlib import import_module

from chebmpi.forward_models.method import Method
from chebmpi.settings import METHOD_NAMES


def method_named(name: str) -> Method:
    """Return the method called ``name``, which is one of `METHOD_NAMES`."""
    method: Method = import_module(f"{__name__}.{name.replace('-', '_')}").METHOD
    if method.name != name:
        raise ValueError(f"The method {method.name!r} must be in a file of that name, not in that of {name!r}.")
    return method


def all_methods() -> list[Method]:
    """Return all methods, in the order in which they are compared."""
    return sorted(map(method_named, METHOD_NAMES), key=lambda method: method.position)
