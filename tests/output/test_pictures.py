"""Pictures are compared with the formulas of the fields in them."""

import subprocess
import sys
from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import COMM, ROOT, cube, field, line, rectangle
from data.make_samples import problem_on, samples
from dolfinx import fem, mesh

import fem_imf as imf
from fem_imf.output.pictures import plot
from fem_imf.output.scenes import scene_of


@pytest.fixture(scope="module")
def made():
    return samples(problem_on(COMM))


def on_file(name, degree=1, shape=()):
    domain = imf.read_mesh(ROOT / f"meshes/{name}.msh").mesh
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def pixels(scene):
    """Where on the page each pixel is."""
    camera = scene.camera
    along = zip(camera.low, camera.size, camera.pixels, strict=True)
    return np.array(np.meshgrid(*(low + size * (np.arange(n) + 0.5) / n for low, size, n in along)))


def texts(figure):
    from matplotlib.text import Text

    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.ranks3
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_high_degree_is_shown_within_a_cell(cell):
    def quartic(x):
        return x[0] ** 4 - 3 * x[0] * x[1] ** 2

    scene = scene_of(field(rectangle((1, 1), 4, (1.0, 0.5), cell), quartic), 100)
    assert scene.image.shape == (50, 100)
    np.testing.assert_allclose(scene.image, quartic(pixels(scene)), atol=3e-4)


def test_holes_stay_empty():
    square = mesh.create_unit_square(COMM, 5, 5)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    outside = np.abs(mesh.compute_midpoints(square, 2, cells)[:, :2] - 0.5).max(axis=1) > 0.1
    V = fem.functionspace(mesh.create_submesh(square, 2, cells[outside])[0], ("Lagrange", 1))
    scene = scene_of(field(V, lambda x: x[0]), 100)
    assert (np.isnan(scene.image) == (np.abs(pixels(scene) - 0.5).max(axis=0) < 0.1)).all()
    if COMM.rank == 0:
        assert np.linalg.norm(np.diff(scene.outline, axis=1), axis=2).sum() == pytest.approx(4.8)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_nucleus_inside_a_solid_is_found(cell):
    centre = np.array([0.25, 0.75, 0.25])

    def nucleus(x):
        return np.exp(-((x.T - centre) ** 2).sum(axis=-1).T / 0.1**2)

    domain = mesh.create_unit_cube(COMM, 8, 8, 8, mesh.CellType[cell])
    scene = scene_of(field(fem.functionspace(domain, ("Lagrange", 2)), nucleus), 150)
    assert scene.note == "slice at y = 0.75"
    brightest = pixels(scene).reshape(2, -1)[:, np.nanargmax(scene.image)]
    assert brightest == pytest.approx(scene.camera.axes[:2] @ centre, abs=0.02)
    assert np.nanmax(scene.image) > 0.9
    shell = pixels(scene)[:, np.isfinite(scene.shell)].T - scene.camera.axes[:2] @ centre
    assert np.linalg.norm(shell, axis=1).max() == pytest.approx(0.1 * np.log(2) ** 0.5, abs=0.015)


def test_a_neck_is_cut_lengthwise():
    scene = scene_of(field(on_file("constriction"), lambda x: np.tanh(8 * x[0])), 100)
    assert scene.note == "slice at y = 0"
    assert np.nanmin(scene.image) < -0.99 and np.nanmax(scene.image) > 0.99


def test_a_surface_is_turned_to_show_a_nucleus():
    V = on_file("sphere")
    for side in (1, -1):
        scene = scene_of(field(V, lambda x, side=side: np.exp(20 * (side * x[1] - 1))), 100)
        assert np.nanmax(scene.image) > 0.8
        assert np.isfinite(scene.image).mean() == pytest.approx(np.pi / 4, abs=0.02)


def test_fractions_get_a_panel_each():
    phi = field(rectangle((2, 2), 1, shape=(3,)), lambda x: (x[0] / 2, x[1] / 2, 1 - x[:2].mean(0)))
    figure = plot(phi)
    if COMM.rank == 0:
        peaks = [np.nanmax(axes.images[0].get_array()) for axes in figure.axes if axes.images]
        assert peaks == pytest.approx([0.5, 0.5, 1.0], abs=0.01)


def test_arrows_and_directors():
    scene = scene_of(field(rectangle((2, 2), 1, shape=(2,)), lambda x: (-x[1], x[0])), 200)
    np.testing.assert_allclose(scene.image, np.hypot(*pixels(scene)), atol=1e-12)
    x, y, u, v = scene.glyphs.T
    np.testing.assert_allclose(np.arctan2(v, u), np.arctan2(x, -y), atol=0.05)
    for size in (2, 3):
        n = np.array([0.6, 0.8, 0.0])[:size]
        Q = 0.7 * (np.outer(n, n) - np.eye(size) / size)
        V = fem.functionspace(mesh.create_unit_square(COMM, 2, 2), ("P", 1, (size, size), True))
        phi = fem.Function(V)
        phi.interpolate(fem.Expression(fem.Constant(V.mesh, Q), V.element.interpolation_points))
        scene = scene_of(phi, 50)
        np.testing.assert_allclose(scene.image, 0.7)
        np.testing.assert_allclose(scene.glyphs[:, 3] / scene.glyphs[:, 2], 0.8 / 0.6)


def test_panels_share_a_scale_and_a_mode_has_its_own():
    V = rectangle((2, 2))
    a, b, mode = (field(V, lambda x, k=k: k * (2 * x[0] - 1)) for k in (1.0, 3.0, 0.01))
    mode.name = "mode_0"
    figure = plot({"a": a, "b": b, "unstable": mode})
    assert (figure is None) == (COMM.rank > 0)
    if figure:
        tops = {axes.get_title(): axes.images[0].norm.vmax for axes in figure.axes}
        assert tops == pytest.approx({"a": 3.0, "b": 3.0, "unstable": 0.01})


@pytest.mark.ranks3
def test_curves_on_an_interval():
    V = line(1, 3, shape=(2,))
    figure = plot({"u": field(V, lambda x: (x[0] ** 3, 1 - x[0]))})
    if figure:
        (x, first), (_, second) = (curve.get_data() for curve in figure.axes[0].lines)
        assert len(x) > 50 and (np.diff(x) > -1e-14).all()
        np.testing.assert_allclose([first, second], [x**3, 1 - x], atol=1e-13)


def test_transition(made):
    transition = made["transition"]
    figure = plot(transition)
    if figure:
        axes, *snapshots = figure.axes
        marks = np.concatenate([mark.get_xydata() for mark in axes.lines[1:]])
        np.testing.assert_allclose(marks, [(0, 0), (2.5, transition.barrier), (5.25, 0)], atol=1e-9)
        means = [snapshot.lines[0].get_ydata().mean() for snapshot in snapshots]
        assert means == pytest.approx([-1, 0, 1], abs=1e-4)


def test_landscape(made):
    from matplotlib.patches import FancyArrowPatch

    figure = plot(made["landscape"])
    if figure:
        heights = [axes.get_position().y0 for axes in figure.axes[1:]]
        assert heights[0] > heights[1] > heights[2] == heights[3]
        assert len(figure.findobj(FancyArrowPatch)) == 4
        assert {"4 states so far", "index 2"} <= set(texts(figure))


def test_branch(made):
    branch = made["branch"]
    barriers, energies = plot(branch), plot(replace(branch, minima=(), fold=None))
    if barriers:
        np.testing.assert_array_equal(barriers.axes[0].lines[0].get_ydata(), branch.barriers)
        np.testing.assert_array_equal(energies.axes[0].lines[0].get_ydata(), branch.energies)
        assert {"barrier", "fold at 1.625", "index 1 → 2 at 1.375"} <= set(texts(barriers))


def helix():
    t, count = np.linspace(0, 9, 21), None if COMM.rank == 0 else 0
    cells, points = np.c_[0:20, 1:21][:count], np.c_[np.cos(t), np.sin(t), t / 5][:count]
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(3,))
    return fem.functionspace(mesh.create_mesh(COMM, cells, ufl.Mesh(element), points), ("P", 2))


@pytest.mark.slow
def test_every_kind_of_panel_reaches_the_file(folder):
    from matplotlib.image import imread

    fields = {
        "tiny": field(rectangle((1, 1), sides=(1e-9, 1e-9), shape=(2,)), lambda x: x[:2]),
        "solid": field(cube(1), lambda x: x[2]),
        "zero": fem.Function(rectangle((1, 1), shape=(2, 2))),
        "not a number": field(cube(1), lambda x: np.nan * x[0]),
        "curve": field(helix(), lambda x: x[2]),
    }
    figure = plot(fields, folder / "new" / "panels")
    picture = imread(folder / "new" / "panels.png")
    assert (np.ptp(picture[..., :3], axis=2) > 0.2).mean() > 0.1
    if figure:
        assert [axes.get_title() for axes in figure.axes] == list(fields)


def test_bad_arguments_are_refused(made, folder):
    state = made["state"]
    plot(state, folder / "state.PDF")
    assert (folder / "state.PDF").read_bytes().startswith(b"%PDF")
    for result, path, message in [
        (state, folder / "a.pvd", "End the name in .png"),
        (state, folder / "state.PDF" / "a.png", "Cannot write"),
        (state, 3, "must be a file name"),
        ({}, None, "is empty"),
        ({"a": 1.0}, None, "not a float"),
        ({"a": state, "b": fem.Function(cube(1))}, None, "cannot share a picture"),
    ]:
        with pytest.raises(imf.InputError, match=message):
            plot(result, path)


@pytest.mark.slow
@pytest.mark.serial
def test_matplotlib_is_loaded_late_and_pyplot_never(folder):
    script = """
import sys
from cases import fem, line
from fem_imf.output.pictures import plot
assert "matplotlib" not in sys.modules
plot(fem.Function(line()), sys.argv[1])
assert "matplotlib.pyplot" not in sys.modules
"""
    command = [sys.executable, "-c", script, folder / "a.png"]
    assert subprocess.run(command, cwd=ROOT / "tests", timeout=120).returncode == 0
