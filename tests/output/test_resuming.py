"""A saved file holds its mesh, and a file from another run does not pass for this one's."""

import shutil

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import COMM, ROOT
from data.make_samples import KINDS, problem_on
from dolfinx import fem, mesh
from test_read_mesh import extent, integral, size

import fem_imf as imf


def sent(problem, path):
    imf.save(imf.analyze(problem, lambda x: 1 + x[0] * x[1]), path)
    return imf.read_mesh(path)


@pytest.mark.ranks3
@pytest.mark.parametrize("name", ["periodic_box", "ball", "sphere"])
def test_one_file_is_enough(folder, name):
    data = imf.read_mesh(ROOT / "meshes" / f"{name}.msh")

    def problem(data):
        V = fem.functionspace(data.mesh, ("Lagrange", 1))
        return imf.Problem(V, lambda u: (ufl.inner(ufl.grad(u), ufl.grad(u)) + u**2) * data.dx())

    again = sent(problem(data), folder / "state.result")
    assert (repr(again), again.physical_groups) == (repr(data), data.physical_groups)
    assert size(again) == pytest.approx(size(data), rel=1e-13)
    np.testing.assert_allclose(again.periodic, data.periodic)
    for group, (dim, _) in data.physical_groups.items():
        kind = "dx" if dim == data.mesh.topology.dim else "ds"
        assert extent(getattr(again, kind)(group)) == extent(getattr(data, kind)(group))
    state = imf.load(problem(again), folder / "state.result")
    x = state.phi.function_space.tabulate_dof_coordinates().T
    np.testing.assert_allclose(state.phi.x.array, 1 + x[0] * x[1], atol=1e-10)


def test_the_users_own_tags_and_periods_are_kept(folder):
    square = mesh.create_unit_square(COMM, 4, 3, mesh.CellType.quadrilateral)
    tags = [
        mesh.meshtags(square, dim, mesh.locate_entities(square, dim, where), 7)
        for dim, where in ((2, lambda x: x[0] < 0.3), (1, lambda x: x[1] > 0.9))
    ]
    dx, ds = (m(subdomain_data=t) for m, t in zip((ufl.dx, ufl.ds), tags, strict=True))

    def energy(u):
        return ufl.inner(ufl.grad(u), ufl.grad(u)) * dx + u**2 * dx(7) + u**2 * ds(7)

    V = fem.functionspace(square, basix.ufl.element("P", "quadrilateral", 1))
    data = sent(imf.Problem(V, energy, periodic=[(1, 0)]), folder / "a.h5")
    assert [integral(1 * data.dx(7)), integral(1 * data.ds(7))] == pytest.approx([0.25, 1])
    np.testing.assert_allclose(abs(data.periodic[0][:2, 2]), [1, 0])


@pytest.mark.parametrize("kind", KINDS)
def test_the_samples_of_each_format(kind):
    path = ROOT / f"tests/data/{kind}-format-2.h5"
    V = fem.functionspace(imf.read_mesh(path).mesh, ("Lagrange", 2))
    result = imf.load(imf.Problem(V, imf.models.GinzburgLandau(1.0)), path)
    assert type(result).__name__.lower() == kind
    with pytest.raises(imf.InputError, match="format 1, which holds no mesh"):
        imf.read_mesh(ROOT / f"tests/data/{kind}-format-1.h5")


@pytest.mark.ranks3
def test_the_same_energy_with_another_hessian(folder):
    imf.save(imf.analyze(problem_on(COMM), 0.0), folder / "a.h5")
    assert imf.load(problem_on(COMM), folder / "a.h5").index == 2
    with pytest.warns(imf.ResultWarning, match="another Hessian"):
        imf.load(problem_on(COMM, kappa=1.001), folder / "a.h5")


def test_format_1_is_compared_by_its_modes(folder):
    state = imf.analyze(problem_on(COMM), 0.0)
    del state.settings["signature"]
    imf.save(state, folder / "a.h5")
    assert imf.load(problem_on(COMM), folder / "a.h5").index == 2
    with pytest.warns(imf.ResultWarning, match="another Hessian"):
        imf.load(problem_on(COMM, kappa=2), folder / "a.h5")


@pytest.mark.ranks3
def test_a_checkpoint_belongs_to_its_guess(folder):
    problem, path = problem_on(COMM), folder / "a.h5"
    first = imf.find_minimum(problem, 0.8, checkpoint=path)
    for guess in (0.8, first, 0.8):
        assert imf.find_minimum(problem, guess, checkpoint=path).history == first.history
    with pytest.raises(imf.InputError, match="another guess"):
        imf.find_minimum(problem, -0.8, checkpoint=path)
    with pytest.warns(imf.ResultWarning, match="the method was"):
        imf.find_minimum(problem, 0.8, checkpoint=path, method=imf.ConvexSplitting(1.0, 5))


def test_a_checkpoint_of_format_1_resumes(folder):
    if COMM.rank == 0:
        shutil.copy(ROOT / "tests/data/state-format-1.h5", folder / "a.h5")
    problem = problem_on(COMM)
    old = imf.load(problem, folder / "a.h5")
    new = imf.find_saddle(problem, lambda x: np.tanh(x[0] - 2.3), checkpoint=folder / "a.h5")
    assert (new.history, new.energy) == (old.history, pytest.approx(old.energy))


@pytest.mark.slow
def test_an_exploration_is_extended(folder):
    problem, path = problem_on(COMM), folder / "a.h5"
    assert len(imf.explore(problem, 1.0, upward=1, checkpoint=path).states) < 5
    with pytest.raises(imf.InputError, match="another problem"):
        imf.explore(problem_on(COMM, kappa=0.5), 1.0, checkpoint=path)
    larger = imf.explore(problem, 1.0, upward=2, checkpoint=path)
    assert (sorted(state.index for state in larger.states), larger.upward) == ([0, 0, 1, 1, 2], 2)
    with pytest.warns(imf.ResultWarning, match="upward=2"):
        assert imf.explore(problem, 1.0, checkpoint=path).searches == larger.searches
