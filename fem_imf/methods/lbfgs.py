"""Preconditioned limited-memory BFGS (L-BFGS), with Armijo backtracking in a max-norm trust region.

A step costs one application of the initial inverse Hessian. Two additions are our own. The first
trial length minimises a quadratic model while that is accurate, so that on a quadratic functional
the steps are those of preconditioned conjugate gradients. And after a short step the model updates
L and ∇L, which are assembled again only once its error may matter.

Source: Optim.jl's documentation, "(L-)BFGS".
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from fem_imf.linalg.inverses import Bordered
from fem_imf.linalg.krylov import two_loop_recursion
from fem_imf.linalg.sparse import LinearMap
from fem_imf.methods.auxiliary import Auxiliary, Evaluation
from fem_imf.parallel import Array, dot
from fem_imf.points.point import Point
from fem_imf.points.scale import Scale
from fem_imf.solvers.newton_cg import change_along
from fem_imf.solvers.shifted_hessian import KEEP_HESSIAN
from fem_imf.solvers.trust_region import TrustRegion

type Secant = tuple[Array, Array, float]


class _LBFGS:
    """The parameters of L-BFGS and its line search."""

    memory = 10  # secant pairs
    armijo, max_trials = 0.01, 8  # the sufficient decrease, relative to the slope
    backtracking = 0.1, 0.5  # the range of the factor that shortens a step
    max_model_error = 0.1  # in the gradient, relative to the gradient
    max_last_step = 30.0  # in targets: along soft modes, a small gradient leaves a large error


class Outcome(Enum):
    """The outcome of a step."""

    FULL = auto()
    TRUNCATED = auto()  # by the trust radius
    FAILED = auto()  # no step was taken


@dataclass(frozen=True)
class Objective:
    """A functional to minimise, with its quadratic model and preconditioner.

    Attributes:
        functional: L.
        origin: The point at which its quadratic model is taken.
        hessian: The model's Hessian.
        inverse: The initial inverse Hessian, on the variations that are allowed.
        secants: Known secant pairs (s, y, s · y): a step, and the gradient's change over it.
        is_admissible: Whether the minimisation may go to these coefficients.
    """

    functional: Auxiliary
    origin: Point
    hessian: LinearMap
    inverse: Bordered
    secants: list[Secant]
    is_admissible: Callable[[Array], bool]


class LBFGS:
    """One minimisation, advanced step by step.

    Args:
        objective: What to minimise.
        start: L at the start.
        scale: The fields' scale.
        region: The trust region, which the steps adapt.
        target: The `Scale.error` of the gradient to reach.

    Attributes:
        gradient: The present gradient, projected onto the constraints.
        decrease: The decrease of L so far.
        steps: The number of steps taken.
        model_is_accurate: Whether the model's curvature was about right when last tested.
    """

    def __init__(
        self,
        objective: Objective,
        start: Evaluation,
        scale: Scale,
        region: TrustRegion,
        target: float,
    ) -> None:
        self._objective, self._scale, self._region, self._target = objective, scale, region, target
        self._comm, self._current = start.point.system.comm, start
        self.gradient = objective.inverse.projected_gradient(start.gradient)
        self.decrease, self.steps = 0.0, 0
        self._secants: deque[Secant] = deque(maxlen=_LBFGS.memory)
        self._last_size, self.model_is_accurate = 0.0, True
        # The model's error in the gradient is about `_third`, the size of the third derivative,
        # times `_span`: the sum of step size times distance from its origin, since an assembly.
        self._third, self._span = np.inf, 0.0

    @property
    def point(self) -> Point:
        """The present field."""
        return self._current.point

    @property
    def converged(self) -> bool:
        """Whether the gradient has met the target, and the last step was small too."""
        error = self._scale.error(self.gradient)
        return not error or max(error, self._last_size / _LBFGS.max_last_step) <= self._target

    def step(self) -> Outcome:
        """Take one step."""
        objective, point, radius = self._objective, self.point, self._region.radius
        if not point.tangent.is_same_face(objective.origin.tangent):
            return Outcome.FAILED
        secants = [*objective.secants, *self._secants]
        direction = -two_loop_recursion(self._comm, objective.inverse, secants, self.gradient)
        direction = point.tangent.transport(direction[None])[0]
        image = self._projected(point, objective.hessian(direction))
        slope, curvature = dot(self._comm, np.array([self.gradient, image]), direction)
        if not slope < 0:
            return Outcome.FAILED
        size, length = point.step_size(direction, self._scale), 1.0
        if self.model_is_accurate:
            length = -slope / curvature if curvature > 0 else np.inf
            if length * size > radius and not self._secants:  # relax the stiff modes first
                length = min(length, 1.0)
        outcome = Outcome.TRUNCATED if length * size > radius else Outcome.FULL
        length = min(length, radius / size)
        step, image = length * direction, length * image
        if not objective.is_admissible(point.x + step) or point.is_blocked(step):
            return Outcome.FAILED
        if outcome is Outcome.FULL and self.model_is_accurate and self._model_step(step, image):
            return outcome
        return self._line_search(step, image, outcome)

    def _projected(self, point: Point, gradient: Array) -> Array:
        return self._objective.inverse.projected_gradient(point.tangent.project_dual(gradient))

    def _span_after(self, step: Array) -> float:
        distance = self._scale.size(self.point.x + step - self._objective.origin.x)
        return self._span + self._scale.size(step) * distance

    def _model_step(self, step: Array, image: Array) -> bool:
        """Take a step without assembling L or ∇L, if the model's estimated error allows."""
        span, scale, gradient = self._span_after(step), self._scale, self.gradient + image
        if not self.steps or scale.size(step) > KEEP_HESSIAN:
            return False
        allowed = _LBFGS.max_model_error * max(self._target, scale.error(gradient))
        if not self._third * span < allowed:
            return False
        trial, self._span = self._objective.functional.at(self.point.retract(step)), span
        gradient = trial.point.tangent.transport_dual(gradient)
        self._accept(trial, (step, image), gradient, dot(self._comm, self.gradient, step) / 2)
        return True

    def _line_search(self, step: Array, image: Array, outcome: Outcome) -> Outcome:
        """Backtrack until Armijo's condition holds. `image` is the model's H times the step."""
        point, scale, region = self.point, self._scale, self._region
        for trials in range(_LBFGS.max_trials):
            trial = self._objective.functional.at(point.retract(step))
            factor = _LBFGS.backtracking[1]
            if np.isfinite(scale.force(trial.gradient)):
                gradient = self._objective.inverse.projected_gradient(trial.gradient)
                defect = trial.point.tangent.transport_dual(gradient - self.gradient - image)
                model_error = scale.error(defect)
                if model_error > max(scale.size(step), scale.error(self.gradient)):
                    break  # the step has excited a stiff term, which a fixed matrix cannot model
                slope, change = self._change(trial, step, gradient)
                if change <= _LBFGS.armijo * slope:
                    if outcome is Outcome.TRUNCATED and trials:
                        region.radius = point.step_size(step, scale)
                    elif outcome is Outcome.TRUNCATED:
                        region.expand()
                    secant = step, self._gradient_change(step, image, gradient, model_error)
                    self._accept(trial, secant, gradient, change)
                    return outcome
                # Backtrack by quadratic interpolation.
                factor = np.nan_to_num(slope / (2 * (slope - change)))
                factor = float(np.clip(factor, *_LBFGS.backtracking))
            step, image = factor * step, factor * image
        return Outcome.FAILED

    def _change(self, trial: Evaluation, step: Array, gradient: Array) -> tuple[float, float]:
        """The slope of L along a step, and the change in L."""
        slopes = dot(self._comm, np.array([self.gradient, gradient]), step)
        size = self._scale.size(step)
        return slopes[0], change_along(size, slopes, lambda: (self._current.value, trial.value))

    def _gradient_change(self, step: Array, image: Array, gradient: Array, error: float) -> Array:
        """The y of a step's secant pair. It also takes in the model's `error` over the step."""
        change, by_model = gradient - self.gradient, self._span > 0
        self._third, self._span = error / (self._span_after(step) or 1.0), 0.0
        if by_model:  # the change includes the errors of the earlier steps too
            return image
        actual, predicted = dot(self._comm, np.array([change, image]), step)
        self.model_is_accurate = actual <= 0 or actual / 2 <= predicted <= 2 * actual
        return change

    def _accept(
        self, trial: Evaluation, secant: tuple[Array, Array], gradient: Array, change: float
    ) -> None:
        if (product := dot(self._comm, *secant)) > 0:
            self._secants.append((*secant, product))
        self._current, self.gradient, self._last_size = trial, gradient, self._scale.size(secant[0])
        self.decrease, self.steps = self.decrease - change, self.steps + 1
