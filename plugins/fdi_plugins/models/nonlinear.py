"""A nonlinear model, given as Python functions or as an object that has them."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

from numpy.typing import ArrayLike
from pydantic import WithJsonSchema, model_validator

from fdi.contracts import FloatArray, NonlinearModel, Plant

# No value in a file can be a function.
Function = Annotated[Callable[..., Any], WithJsonSchema({"not": {}})]


class Nonlinear(NonlinearModel):
    """A nonlinear plant, given as Python functions in a dict config.

        x′ = dynamics(x, u) + w,    y = measure(x, u) + v

    `system` may stand for any options: an object that has them as methods or attributes. A file
    cannot hold functions; to save a detector, register a subclass of NonlinearModel instead.
    """

    kind = "nonlinear"

    class Options(NonlinearModel.Options):
        dynamics: Function
        """f(x, u): the next state, or dx/dt if `continuous`."""
        measure: Function
        """h(x, u): the outputs."""
        dynamics_jacobian: Function | None = None
        """∂f/∂x at (x, u). Left out, central differences."""
        measure_jacobian: Function | None = None
        """∂h/∂x at (x, u). Left out, central differences."""
        continuous: bool = False
        """Whether x′ is dx/dt, in seconds. Inputs are then held between samples."""

        @model_validator(mode="before")
        @classmethod
        def _take_system(cls, values: Any) -> Any:
            if isinstance(values, Mapping) and "system" in values:
                system = values["system"]
                own = {
                    key: getattr(system, key) for key in cls.model_fields if hasattr(system, key)
                }
                values = own | {key: value for key, value in values.items() if key != "system"}
            return values

    options: Options

    def __init__(self, options: Options, plant: Plant) -> None:
        self.continuous = options.continuous
        super().__init__(options, plant)

    @classmethod
    def implied_signals(cls, options: Options) -> dict[str, Any]:
        return {
            "inputs": [f"u{number + 1}" for number in range(len(options.u0 or []))],
            "outputs": [f"y{number + 1}" for number in range(len(options.R))],
        }

    def dynamics(self, x: FloatArray, u: FloatArray) -> Any:
        return self.options.dynamics(x, u)

    def measure(self, x: FloatArray, u: FloatArray) -> Any:
        return self.options.measure(x, u)

    def dynamics_jacobian(self, x: FloatArray, u: FloatArray) -> ArrayLike | None:
        jacobian = self.options.dynamics_jacobian
        return None if jacobian is None else jacobian(x, u)

    def measure_jacobian(self, x: FloatArray, u: FloatArray) -> ArrayLike | None:
        jacobian = self.options.measure_jacobian
        return None if jacobian is None else jacobian(x, u)
