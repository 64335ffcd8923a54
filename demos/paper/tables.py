"""Recomputes the paper's tables, and sets them out in Markdown."""

from math import inf

import fem_imf as imf

LEGEND = (
    "Each entry is ours, with the paper's in brackets. ∞: the scheme diverged. >N: it was stopped "
    "at its cap of N steps or cycles. other: it ended at another stationary state. –: not run."
)


def attempt(example, method, max_cycles):
    """The state at the end of a search, whether or not it converged; None if it diverged."""
    try:
        return example.search(method, max_cycles=max_cycles)
    except imf.ConvergenceError as error:
        return None if "diverged" in str(error) else error.state


def steps_needed(example, scheme, dt, tolerances, cap):
    """The inner steps after which the first cycle's residual is below each tolerance."""
    state = attempt(example, scheme(dt, cap, inner_tol=min(tolerances)), 1)
    if state is None:
        return ["∞"] * len(tolerances)
    residuals = [step.residual for step in state.history[1].steps]
    return [
        next((n for n, size in enumerate(residuals, 1) if size <= tol), f">{len(residuals)}")
        for tol in tolerances
    ]


def cycles_needed(example, scheme, dt, steps, cap, saddle):
    """The cycles of so many inner steps that reach the saddle, in at most `cap` steps."""
    # Steps taken after the subproblem is solved to far below the tolerance change no count.
    method, most = scheme(dt, steps, inner_tol=1e-3 * example.tol), cap // steps
    state = attempt(example, method, most)
    if state is None:
        return "∞"
    if state.residual > example.tol:
        return f">{state.cycles}"
    same = state.converged and abs(state.energy - saddle.energy) < 1e-4 * abs(saddle.energy)
    return state.cycles if same else "other"


def recompute(name, table, example, caps, wanted, progress):
    """One table, as Markdown.

    Args:
        name: Its number in the paper.
        table: The published table.
        example: Its problem.
        caps: The most inner steps for an entry of the splitting and of the semi-implicit scheme.
        wanted: Says from the table, Δt and any steps in a cycle whether to run a search.
        progress: Takes a line of text after each search.
    """
    schemes = {"splitting": example.splitting, "semi-implicit": imf.SemiImplicit}
    saddle, rows = example.search(), []
    for dt, printed in table.rows.items():
        row = [f"{dt:g}"]
        for (label, scheme), theirs, cap in zip(schemes.items(), printed, caps, strict=True):
            where = f"Table {name}, {label}, Δt = {dt:g}"
            ours = ["–"] * len(table.columns)
            if table.counts == "cycles":
                for i, steps in enumerate(table.columns):
                    if wanted(table, dt, steps):
                        ours[i] = cycles_needed(example, scheme, dt, steps, cap, saddle)
                        progress(f"{where}: {ours[i]} cycles of {steps} steps")
            elif wanted(table, dt):
                ours = steps_needed(example, scheme, dt, table.columns, cap)
                progress(f"{where}: {', '.join(map(str, ours))} steps")
            row += [f"{a} ({'∞' if b == inf else b})" for a, b in zip(ours, theirs, strict=True)]
        rows.append(row)
    if table.counts == "steps":
        columns = [f"{tol:.0e}".replace("e-0", "e-") for tol in table.columns]
        what = "Inner steps of the first cycle, by tolerance."
    else:
        columns = table.columns
        what = f"Cycles to a residual of {example.tol:.0e}, by steps in a cycle.".replace("-0", "-")
    heads = [f"{label} {column}" for label in schemes for column in columns]
    return f"**Table {name}.** {table.case}. {what}\n\n{markdown(['Δt', *heads], rows, '---:')}"


def states(rows):
    """Energies and eigenvalues as Markdown, from (problem, name, state, the paper's values)."""
    lines = []
    for case, name, state, (energy, eigenvalues) in rows:
        lowest = ", ".join(f"{value:.4g}" for value in state.eigenvalues[:3])
        lines.append([case, name, f"{state.energy:.7g}", energy, lowest, eigenvalues])
    return markdown(["problem", "state", "energy", "paper", "lowest eigenvalues", "paper"], lines)


def markdown(head, rows, rule="---"):
    """A table of any entries."""
    lines = [head, [rule] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
