"""One seed, from the problem to the verdict. Every call is collective."""

import gc
import traceback
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

import fem_imf as imf
from adversary import judge, search
from adversary.dense import Dense
from adversary.posing import COMM, Posed
from adversary.seeds import generate, is_transition
from adversary.system import System
from adversary.system_dense import DenseSystem
from adversary.system_posing import PosedSystem
from adversary.transitions import judge as paths
from adversary.transitions.elements import Elements
from adversary.transitions.posing import PosedModel


@dataclass(frozen=True)
class Outcome:
    seed: int
    family: str
    verdict: str  # "right", "warned", "failed", "crashed" or "wrong"
    has_answer: bool
    problem: str
    fault: str

    def __str__(self):
        verdict = self.verdict + ("" if self.has_answer else " (no answer)")
        return f"seed {self.seed} {verdict}: {self.problem}" + (self.fault and f": {self.fault}")


def _once(function, *arguments):
    """The result from rank 0, so that round-off cannot divide the ranks."""
    return COMM.bcast(function(*arguments) if COMM.rank == 0 else None)


def _brief(message):
    text = " ".join(str(message).split())
    return text if len(text) <= 160 else text[:159] + "…"


class Trial:
    """A seed's problem, ready to be solved and judged."""

    def __init__(self, seed):
        case = self.case = generate(seed)
        dense, posed = (DenseSystem, PosedSystem) if isinstance(case, System) else (Dense, Posed)
        self.dense, self.start = dense(case), case.guess
        if not case.mean_given:
            self.start = self.dense.constrained(case.guess)
        if case.task == "analyze":
            if (u := _once(search.stationary_state, self.dense)) is None:
                case.task = "minimum"
            else:
                self.start = u
        self.posed = posed(case)

    def solve(self, verbose=False, method=None):
        """The State that fem_imf returns."""
        problem, start = self.posed.problem(), self.posed.function(self.start)
        if self.case.task == "analyze":
            return imf.analyze(problem, start)
        find = imf.find_minimum if self.case.task == "minimum" else imf.find_saddle
        return find(problem, start, method=method, verbose=verbose)

    def faults(self, state):
        """Each thing that is wrong with a State, in words."""
        return _once(judge.faults, self.dense, state, self.posed.field(state.phi))

    def has_answer(self):
        return _once(search.has_answer, self.dense)


class TransitionTrial:
    """The same for a seed that asks for a transition, and perhaps for its error."""

    def __init__(self, seed):
        self.case = generate(seed)
        self.elements = Elements(self.case)
        self.rtol = 3e-3 if self.case.project else 1e-4  # flat facets converge slowly
        self.ends, self.posed = _once(paths.given_ends, self.elements), PosedModel(self.elements)

    def has_answer(self):
        return self.ends is not None

    def solve(self, verbose=False, method=None):
        """The Transition, and its estimated error or its Refinement, if either is asked for."""
        model, posed, settings = self.case, self.posed, {"method": method, "verbose": verbose}
        given = self.ends[:2] if self.ends else map(self.elements.field, (model.start, model.far))
        problem, (start, end) = posed.problem(), map(posed.function, given)
        ends = (start,) if model.task == "escape" else (start, end)
        found = getattr(imf, model.task)(problem, *ends, **settings)
        if model.sequel == "refine":
            return found, imf.refine(
                problem, found, rtol=self.rtol, boundary=posed.boundary, **settings
            )
        return found, model.sequel and imf.estimate_error(problem, found, boundary=posed.boundary)

    def faults(self, result):
        """Each thing that is wrong with what `solve` gave, in words."""
        (found, error), posed, unit = result, self.posed, self.posed.energy_unit
        chain = [(self._claims(state), posed.field(state.phi)) for state in found.chain]
        start, end, is_open = self.ends or (chain[0][1], False, False)
        end = False if self.case.task == "escape" else None if is_open else end
        fields = [posed.field(phi) for phi in found.path.fields]
        faults = _once(paths.chain_faults, self.elements, chain, start, end)
        faults += _once(paths.path_faults, self.elements, chain, fields, found.path.energies / unit)
        if faults or not self.case.sequel:
            return faults
        claim = found.barrier, error
        if self.case.sequel == "refine":
            claim = error.result.barrier, error.error, self.rtol * error.result.barrier
        states = chain[0][1], posed.field(found.saddle.phi)
        return _once(paths.error_faults, self.elements, *states, *np.divide(claim, unit))

    def _claims(self, state):
        return SimpleNamespace(
            energy=state.energy / self.posed.energy_unit,
            eigenvalue=min(state.eigenvalues, default=np.nan) / self.posed.eigenvalue_unit,
            index=state.index,
            zero_modes=state.zero_modes,
        )


def trial(seed, verbose=False, method=None):
    """Generate a problem, solve it with fem_imf and judge the result."""

    def show(*things):
        if verbose and COMM.rank == 0:
            print(*things, sep="\n", flush=True)

    gc.collect()  # earlier meshes hold communicators, of which MPI has few
    attempt = (TransitionTrial if is_transition(seed) else Trial)(seed)
    case, state = attempt.case, None
    show(case, {name: float(f"{value:.4g}") for name, value in case.numbers.items() if value})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", imf.ResultWarning)
        # That is about the continuum: it neither spoils a right result nor excuses a wrong one.
        warnings.filterwarnings("ignore", "The mesh is too coarse")
        try:
            state = attempt.solve(verbose, method)
        except Exception as error:
            expected = isinstance(error, imf.ConvergenceError | imf.InputError)
            verdict = "failed" if expected else "crashed"
            remarks = [_brief(f"{type(error).__name__}: {error}")]
            show(traceback.format_exc())
    reservations = [w.message for w in caught if issubclass(w.category, imf.ResultWarning)]
    show(*reservations)
    if state is not None:
        show(state)
        remarks = attempt.faults(state)
        verdict = "warned" if reservations else "wrong" if remarks else "right"
        if reservations:
            remarks = [_brief(reservations[0]), *(remarks or ["the judge finds no fault"])]
    answer = verdict == "right" or attempt.has_answer()
    outcome = Outcome(seed, case.family, verdict, answer, str(case), "; ".join(remarks))
    show(outcome)
    return outcome
