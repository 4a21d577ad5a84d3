"""Work that many tests would repeat with the same numbers, done once in each test process.

Only functions of their arguments alone belong here. A result is found by the content of those arguments, so it is the
one that the call would give, whichever test ran before. Subprocesses compute everything anew.
"""

import hashlib
import pickle
import re
import threading
import weakref
from collections import OrderedDict
from dataclasses import replace
from functools import cache, wraps
from types import SimpleNamespace

import numpy as np

from chebmpi.estimation import trial_fits
from chebmpi.operators import basis, factorisation

#: Bytes of results kept for each function. The ones used longest ago go first.
_ROOM = 3e8
_BANK_DIGESTS = weakref.WeakKeyDictionary()


def _digest(*values):
    return hashlib.sha256(pickle.dumps(values, protocol=5)).digest()


def _remembering(function, key=_digest):
    """``function``, which returns a tuple of arrays, called only once for each ``key`` of its arguments."""
    results, sizes, lock = OrderedDict(), {}, threading.Lock()

    @wraps(function)
    def remembered(*arguments):
        # One call at a time: the test workers fill the cores, so more threads would only contend for the interpreter.
        with lock:
            name = key(*arguments)
            if name not in results:
                results[name] = function(*arguments)
                sizes[name] = sum(array.nbytes for array in results[name])
            results.move_to_end(name)
            copies = tuple(np.copy(array) for array in results[name])
            while sum(sizes.values()) > _ROOM:
                del sizes[results.popitem(last=False)[0]]
            return copies

    return remembered


def _trial_key(data, tracers):
    """A bank is large and serves many fits, so it is hashed once."""
    if data.bank not in _BANK_DIGESTS:
        _BANK_DIGESTS[data.bank] = _digest(data.bank)
    return _digest(_BANK_DIGESTS[data.bank], replace(data, bank=None), tracers)


def remember_numerics(patch):
    """The SVD of a matrix or of a table of kernels, and the trial fits of a scan under a group of tracers."""
    patch.setattr(factorisation, "_decomposed", _remembering(factorisation._decomposed))
    patch.setattr(basis, "_principal_components", _remembering(basis._principal_components))
    patch.setattr(trial_fits, "_fit_group", _remembering(trial_fits._fit_group, _trial_key))


def remember_drawing(patch):
    """What vispy prepares again for each window: the bitmap of each letter, and each shader without its comments."""
    from vispy.gloo import program
    from vispy.visuals.text.text import SDFRendererCPU

    render = SDFRendererCPU.render_to_texture

    @_remembering
    def bitmap(glyph, size):
        pixels = np.zeros((*size[::-1], 3), np.uint8)
        render(SDFRendererCPU(), glyph, pixels, (0, 0), size)
        return (pixels,)

    def render_once(_, glyph, texture, offset, size):
        (left, top), (width, height) = offset, size
        texture[top : top + height, left : left + width, :] = bitmap(glyph, size)[0]

    patch.setattr(SDFRendererCPU, "render_to_texture", render_once)
    patch.setattr(program, "re", SimpleNamespace(**vars(re) | {"sub": cache(re.sub)}))
