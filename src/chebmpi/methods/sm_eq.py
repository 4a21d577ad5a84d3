"""A system matrix that is simulated with the Langevin model."""

from chebmpi.forward_models.method import Method
from chebmpi.forward_models.simulated_matrix import SimulatedMatrix

METHOD = Method(
    "sm-eq",
    lambda request: request.with_room().build(SimulatedMatrix),
    position=5,
    anisotropic=False,
    purpose="Simulated system matrix, Langevin",
    for_comparison=True,
)
