"""Limited-memory BFGS on L, with Armijo's backtracking inside a trust region of the max norm.

A step is one application of the initial inverse Hessian. Its first length is the minimum of L's
quadratic model, for as long as that model predicts the curvature, and otherwise one. On a quadratic
functional these are the steps of preconditioned conjugate gradients.

After a short step the model updates L and the gradient. They are assembled again once the error
of doing so may matter.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from fem_imf.algebra.inverse import Restricted
from fem_imf.algebra.krylov import accelerated
from fem_imf.algebra.solvers import EPSILON
from fem_imf.algebra.sparse import LinearMap
from fem_imf.methods.auxiliary import Auxiliary, Evaluation
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale
from fem_imf.relaxation import KEEP_HESSIAN, SMALL_STEP, Relaxation

type Secant = tuple[Array, Array, float]

_MEMORY = 10  # secant pairs
_ARMIJO, _MOST_TRIALS = 0.01, 8  # the share of its slope that a step must gain; a line search's cap
_SHARES = 0.1, 0.5  # the range of the factor that shortens a step
_DOUBT = 0.1  # the error that the model may put into the gradient, as a share of that
_LAST_STEP = 30.0  # in targets: along soft modes, a small gradient still leaves a large error


class Outcome(Enum):
    """What became of a step."""

    WHOLE = auto()
    CUT = auto()  # by the trust radius
    FAILED = auto()  # and not taken


@dataclass(frozen=True)
class Objective:
    """What to minimise.

    Attributes:
        functional: L.
        origin: The point at which its quadratic model is taken.
        hessian: The model's Hessian.
        inverse: The initial inverse Hessian, on the variations that are allowed.
        secants: Pairs of a step and the change of the gradient, with their product, that are known.
        admits: Whether the minimisation may go to these coefficients.
    """

    functional: Auxiliary
    origin: Point
    hessian: LinearMap
    inverse: Restricted
    secants: list[Secant]
    admits: Callable[[Array], bool]


class LBFGS:
    """The steps from one start.

    Args:
        objective: What to minimise.
        start: L at the start.
        scale: The fields' units.
        region: Has the trust radius, which the steps adapt.
        target: The `Scale.error` of the gradient to reach.

    Attributes:
        gradient: The present gradient, less what the constraints balance.
        fall: How far L has fallen.
        steps: How many steps were taken.
        predicts: Whether the model had about the right curvature along the last that tested it.
    """

    def __init__(
        self,
        objective: Objective,
        start: Evaluation,
        scale: Scale,
        region: Relaxation,
        target: float,
    ) -> None:
        self._objective, self._scale, self._region, self._target = objective, scale, region, target
        self._comm, self._here = start.point.system.comm, start
        self.gradient, self.fall, self.steps = objective.inverse.unbalanced(start.gradient), 0.0, 0
        self._secants: deque[Secant] = deque(maxlen=_MEMORY)
        self._last_size, self.predicts = 0.0, True
        # The model's error in the gradient is about `_third`, the size of the third derivative,
        # times `_span`: the sum of step size times distance from its origin, since an assembly.
        self._third, self._span = np.inf, 0.0

    @property
    def point(self) -> Point:
        """The present field."""
        return self._here.point

    @property
    def converged(self) -> bool:
        """Whether the gradient has met the target, and the last step was small too."""
        error = self._scale.error(self.gradient)
        return not error or max(error, self._last_size / _LAST_STEP) <= self._target

    def step(self) -> Outcome:
        """Take one step."""
        objective, point, radius = self._objective, self.point, self._region.radius
        secants = [*objective.secants, *self._secants]
        direction = -accelerated(self._comm, objective.inverse, secants, self.gradient)
        direction = point.tangent.adopt(direction[None])[0]
        image = self._balanced(point, objective.hessian(direction))
        slope, curvature = dot(self._comm, np.array([self.gradient, image]), direction)
        if not slope < 0:
            return Outcome.FAILED
        size, length = point.fraction(direction, self._scale), 1.0
        if self.predicts:
            length = -slope / curvature if curvature > 0 else np.inf
            if length * size > radius and not self._secants:  # relax the stiff modes first
                length = min(length, 1.0)
        outcome = Outcome.CUT if length * size > radius else Outcome.WHOLE
        length = min(length, radius / size)
        if not objective.admits(point.x + length * direction):
            return Outcome.FAILED
        step, image = length * direction, length * image
        if outcome is Outcome.WHOLE and self.predicts and self._by_model(step, image):
            return outcome
        return self._line_search(step, image, outcome)

    def _balanced(self, point: Point, gradient: Array) -> Array:
        return self._objective.inverse.unbalanced(point.tangent.project_dual(gradient))

    def _span_after(self, step: Array) -> float:
        distance = self._scale.size(self.point.x + step - self._objective.origin.x)
        return self._span + self._scale.size(step) * distance

    def _by_model(self, step: Array, image: Array) -> bool:
        """Take a step to the model's minimum on the model's word, if that is good enough."""
        span, scale, gradient = self._span_after(step), self._scale, self.gradient + image
        if not self.steps or scale.size(step) > KEEP_HESSIAN:
            return False
        if not self._third * span < _DOUBT * max(self._target, scale.error(gradient)):
            return False
        trial, self._span = self._objective.functional.at(self.point.moved(step)), span
        gradient = trial.point.tangent.adopt_dual(gradient)
        self._accept(trial, (step, image), gradient, dot(self._comm, self.gradient, step) / 2)
        return True

    def _line_search(self, step: Array, image: Array, outcome: Outcome) -> Outcome:
        """Shorten a step until L falls enough. `image` is the model's change of the gradient."""
        point, scale, region = self.point, self._scale, self._region
        for trials in range(_MOST_TRIALS):
            trial, share = self._objective.functional.at(point.moved(step)), _SHARES[1]
            if np.isfinite(scale.force(trial.gradient)):
                gradient = self._objective.inverse.unbalanced(trial.gradient)
                miss = scale.error(trial.point.tangent.adopt_dual(gradient - self.gradient - image))
                if miss > max(scale.size(step), scale.error(self.gradient)):
                    break  # the step has stretched a stiff term, which no kept matrix follows
                slope, change = self._change(trial, step, gradient)
                if change <= _ARMIJO * slope:
                    if outcome is Outcome.CUT and trials:
                        region.radius = point.fraction(step, scale)
                    elif outcome is Outcome.CUT:
                        region.widen()
                    secant = step, self._difference(step, image, gradient, miss)
                    self._accept(trial, secant, gradient, change)
                    return outcome
                # To the minimum of the parabola that fits.
                share = float(np.clip(np.nan_to_num(slope / (2 * (slope - change))), *_SHARES))
            step, image = share * step, share * image
        return Outcome.FAILED

    def _change(self, trial: Evaluation, step: Array, gradient: Array) -> tuple[float, float]:
        """L's slope along a step, and its change; by the trapezoidal rule if values cancel."""
        slope, end = dot(self._comm, np.array([self.gradient, gradient]), step)
        if self._scale.size(step) > SMALL_STEP:
            change = trial.value - self._here.value
            if not abs(change) <= 1e3 * EPSILON * abs(self._here.value):
                return slope, change
        return slope, (slope + end) / 2

    def _difference(self, step: Array, image: Array, gradient: Array, miss: float) -> Array:
        """The change of the gradient over a step, where the model was off by `miss`."""
        change, by_model = gradient - self.gradient, self._span > 0
        self._third, self._span = miss / (self._span_after(step) or 1.0), 0.0
        if by_model:  # the change holds the errors of the earlier steps too
            return image
        actual, predicted = dot(self._comm, np.array([change, image]), step)
        self.predicts = actual <= 0 or actual / 2 <= predicted <= 2 * actual
        return change

    def _accept(
        self, trial: Evaluation, secant: tuple[Array, Array], gradient: Array, change: float
    ) -> None:
        if (product := dot(self._comm, *secant)) > 0:
            self._secants.append((*secant, product))
        self._here, self.gradient, self._last_size = trial, gradient, self._scale.size(secant[0])
        self.fall, self.steps = self.fall - change, self.steps + 1
