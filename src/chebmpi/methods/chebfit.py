"""The Chebyshev fit of the measured bins."""

from chebmpi.forward_models.chebfit import ChebyshevFit
from chebmpi.forward_models.joint_fit import JointFit
from chebmpi.forward_models.method import Method
from chebmpi.forward_models.periods_fit import PeriodsFit

METHOD = Method(
    "chebfit",
    lambda request: request.with_room().build(ChebyshevFit),
    lambda request: request.build(JointFit, tuple(map(tuple, request.band.geometry.centres.tolist()))),
    lambda request: request.build(PeriodsFit),
    position=3,
    ticked=True,
    has_kernel=True,
    has_rank=True,
    purpose="Amounts of iron",
)
