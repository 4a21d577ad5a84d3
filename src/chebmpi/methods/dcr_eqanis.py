"""Direct Chebyshev reconstruction with the space-variant kernel: the paper's method."""

from chebmpi.forward_models.dcr import DirectChebyshev
from chebmpi.forward_models.method import Method

METHOD = Method(
    "dcr-eqanis",
    lambda request: request.build(DirectChebyshev),
    position=1,
    ticked=True,
    has_kernel=True,
    has_rank=True,
    quantitative=False,
    non_negative=False,
    purpose="Quick look",
    reads=("kernel_at", "padding"),
)
