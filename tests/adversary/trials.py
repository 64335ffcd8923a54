"""One seed, from the problem to the verdict. Every call is collective."""

import gc
import traceback
import warnings
from dataclasses import dataclass

import fem_imf as imf
from adversary import judge, search
from adversary.dense import Dense
from adversary.posing import COMM, Posed
from adversary.seeds import generate
from adversary.system import System
from adversary.system_dense import DenseSystem
from adversary.system_posing import PosedSystem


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


def trial(seed, verbose=False, method=None):
    """Generate a problem, solve it with fem_imf and judge the result."""

    def show(*things):
        if verbose and COMM.rank == 0:
            print(*things, sep="\n", flush=True)

    gc.collect()  # earlier meshes hold communicators, of which MPI has few
    attempt = Trial(seed)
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
    answer = verdict == "right" or _once(search.has_answer, attempt.dense)
    outcome = Outcome(seed, case.family, verdict, answer, str(case), "; ".join(remarks))
    show(outcome)
    return outcome
