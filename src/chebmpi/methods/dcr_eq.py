"""Direct Chebyshev reconstruction with the Langevin kernel."""

from chebmpi.forward_models.dcr import DirectChebyshev
from chebmpi.forward_models.method import Method

METHOD = Method(
    "dcr-eq",
    lambda request: request.build(DirectChebyshev),
    position=2,
    ticked=True,
    anisotropic=False,
    has_kernel=True,
    quantitative=False,
    non_negative=False,
    purpose="Quick look, Langevin",
    for_comparison=True,
    reads=("padding",),
)
