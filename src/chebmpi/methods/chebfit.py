"""The Chebyshev fit of the measured bins."""

from chebmpi.models.chebfit import ChebyshevFit
from chebmpi.models.method import Method

METHOD = Method(
    "chebfit",
    lambda request: request.with_room().build(ChebyshevFit),
    position=3,
    ticked=True,
    has_kernel=True,
    has_rank=True,
)
