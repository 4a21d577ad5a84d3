"""A system matrix that is simulated with anisotropy."""

from chebmpi.forward_models.method import Method
from chebmpi.forward_models.simulated_matrix import SimulatedMatrix

METHOD = Method(
    "sm-eqanis",
    lambda request: request.with_room().build(SimulatedMatrix),
    position=4,
    purpose="Simulated system matrix",
    for_comparison=True,
)
