"""Draws the paper's 1D figures. Every function is collective, and rank 0 writes the file."""

import numpy as np
from examples import COMM
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

COLOURS = {"splitting": "C0", "semi-implicit": "C1"}
LEGEND = {  # below the axes, clear of the curves
    "fontsize": "small",
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.2),
    "ncols": 2,
    "frameon": False,
}


def panels(rows, columns):
    """A figure, and its axes in reading order."""
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns).ravel()


def write(figure, path):
    """Save a figure on rank 0."""
    if COMM.rank == 0:
        figure.savefig(path, dpi=100)


def graph(state):
    """The nodes of a 1D state from left to right, and its values there."""
    V = state.phi.function_space
    local = np.column_stack([V.tabulate_dof_coordinates()[:, 0], state.phi.x.array])
    rows = np.vstack(COMM.allgather(local))
    return rows[np.argsort(rows[:, 0])].T


def profiles(groups, path):
    """A panel for each group of named states. A guess is dashed."""
    figure, axes = panels(2, 3)
    for ax, (title, states) in zip(axes, groups.items(), strict=True):
        for name, state in states.items():
            if name == "guess":
                ax.plot(*graph(state), "--", color="gray", label=name)
            else:
                ax.plot(*graph(state), label=f"{name}, F = {state.energy:.5f}")
        ax.set(title=title, xlabel="x", ylabel="φ")
        ax.legend(**LEGEND)
    write(figure, path)


def convergence(groups, path):
    """A panel for each group of named searches: the residual after each cycle."""
    figure, axes = panels(1, len(groups))
    for ax, (title, searches) in zip(axes, groups.items(), strict=True):
        for name, state in searches.items():
            style = "x--" if "periodic" in name else "o-"  # the two often coincide
            ax.semilogy([cycle.residual for cycle in state.history], style, label=name)
        ax.set(title=title, xlabel="cycle", ylabel="residual")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend(**LEGEND)
    write(figure, path)


def cost(groups, path):
    """A panel for each group of (scheme, Δt, searches): the residual against the inner steps."""
    figure, axes = panels(2, 2)
    for ax, (title, schemes) in zip(axes, groups.items(), strict=True):
        for name, dt, searches in schemes:
            for state in searches:
                ax.semilogy(
                    np.cumsum([len(cycle.steps) for cycle in state.history]),
                    [cycle.residual for cycle in state.history],
                    ".-" if name == "splitting" else ".--",
                    color=COLOURS[name],
                    markersize=4,
                    label=f"{name}, Δt = {dt:g}" if state is searches[0] else None,
                )
        ax.set(title=title, xlabel="inner steps in all", ylabel="residual")
        ax.legend(**LEGEND)
    write(figure, path)
