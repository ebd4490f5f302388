"""The slab's walls, layers and lines of sight, and the inputs that it finds hard."""

from pathlib import Path

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem, mesh
from test_transport import interval, profile

import dolfinx_randms as rms
from cases import relative_error
from dolfinx_randms import transport
from dolfinx_randms.transport import SlabProblem, henyey_greenstein, lambertian, mirror
from helpers import cell_tags

pytestmark = pytest.mark.filterwarnings("ignore:::PythonicDISORT")
COSINES = np.array([0.1, 0.5, 1.0])


def disort(depths, albedos, g, beam=None, **options):
    """Fluxes up and down, and the intensity as the slab scales it, as functions of the depth."""
    module = pytest.importorskip("PythonicDISORT")
    moments = np.array(g, ndmin=1)[:, None] ** np.arange(65)
    _, up, down, mean, *_ = module.pydisort(
        np.cumsum(depths),
        np.array(albedos, ndmin=1),
        64,
        moments,
        beam or 1,
        1 / beam if beam else 0,
        0,
        only_flux=True,
        f_arr=moments[:, -1],
        **options,
    )
    anywhere = module.subroutines.interpolate(mean)
    return up, lambda depth: sum(down(depth)), lambda v, depth: 2 * np.pi * anywhere(-v, depth)


def layer(depth, albedo, cells=60, grading=2, **options):
    domain = interval(cells, depth, grading)
    return SlabProblem(domain, scattering=albedo, absorption=1 - albedo, **options)


@pytest.mark.parametrize("beam", [pytest.param(0.6, marks=pytest.mark.mpi), None])
def test_layers_over_a_matt_wall_against_disort(beam):
    depths, albedos, g = np.array([0.3, 1.0, 0.5]), np.array([0.99, 0.9, 0.6]), [0.0, 0.75, -0.4]
    up, down, intensity = disort(
        depths, albedos, g, beam, b_neg=0.2 / np.pi, b_pos=0.05 / np.pi, BDRF_Fourier_modes=[0.3]
    )
    domain = interval(120, 3)
    slab = SlabProblem(
        domain,
        kernel={tag: henyey_greenstein(g[tag - 5]) for tag in (7, 5, 6)},
        cell_tags=cell_tags(domain, lambda x: 5 + x[0] // 1),
        scattering=rms.media.from_array(domain, depths * albedos),
        absorption=rms.media.from_array(domain, depths * (1 - albedos)),
        beam=beam,
        inflow={"left": 0.4, "right": lambda x, v: 0.1 * x / 3},
        walls={"right": lambertian(0.3)},
    )
    uh, total, bottom = slab.solve(), 0.25 + bool(beam), depths.sum()
    assert slab.reflectance(uh) == pytest.approx(up(0) / total, rel=2e-3)
    assert slab.transmittance(uh) == pytest.approx(down(bottom) / total, rel=2e-3)
    for side, depth in (("left", 0), ("right", bottom)):
        v, values = slab.outgoing_intensity(uh, side, cosines=COSINES)
        np.testing.assert_allclose(values, intensity(v, depth), rtol=2e-3)
    x, current = profile(slab.current(uh))
    depth = np.interp(x, [0, 1, 2, 3], [0, *np.cumsum(depths)])
    np.testing.assert_allclose(current, down(depth) - up(depth), rtol=2e-3)


def test_a_mirror_folds_a_slab_of_twice_the_depth():
    up, down, intensity = disort([1.0], 0.9, 0.5, 0.7)
    slab = layer(0.5, 0.9, kernel=henyey_greenstein(0.5), beam=0.7, walls={"right": mirror()})
    uh = slab.solve()
    assert slab.reflectance(uh) == pytest.approx(up(0) + down(1), rel=2e-3)
    assert slab.transmittance(uh) == pytest.approx(up(0.5) + down(0.5), rel=2e-3)
    v, values = slab.outgoing_intensity(uh, "left", COSINES)
    np.testing.assert_allclose(values, intensity(v, 0) + intensity(-v, 1), rtol=2e-3)
    x, current = profile(slab.current(uh))
    np.testing.assert_allclose(current, down(x) - up(x) - down(1 - x) + up(1 - x), atol=1e-4)


@pytest.mark.mpi
def test_a_line_of_sight_along_an_ordinate_finds_its_intensity():
    slab = layer(
        0.5,
        0.8,
        cells=12,
        ordinates=transport.gauss_ordinates(8),
        kernel=lambda v, source: np.exp(v - source / 2) / 3,
        source=0.3,
        inflow={"left": lambda x, v: v},
        walls={"left": mirror(0.9), "right": mirror(0.6)},
        samples=2,
    )
    uh = slab.solve_fine()
    for side in ("left", "right"):
        v, values = slab.outgoing_intensity(uh, side)
        np.testing.assert_allclose(slab.outgoing_intensity(uh, side, v), [v, values], rtol=1e-10)


@pytest.mark.parametrize("wall", [mirror(), lambertian(1)], ids=["mirror", "matt"])
def test_a_bare_inflow_lights_the_open_faces_alone(wall):
    slab = layer(1, 1, cells=12, inflow=2.0, walls={"left": wall})
    np.testing.assert_allclose(slab.solve().x.array, 2, rtol=1e-4)


def test_periodic_layers_share_one_basis():
    domain = interval(96, 1)
    slab = SlabProblem(
        domain,
        ordinates=transport.gauss_ordinates(8),
        scattering=rms.media.from_array(domain, np.tile([30.0, 100.0], 12)),
        absorption=0.5,
        beam=0.5,
        patches=rms.create_patches(domain, 12),
    )
    assert relative_error(slab.solve(), slab.solve_fine()) <= 1e-4
    assert slab.report.num_distinct_patches == 3  # the two ends, and all between


def test_inflow_by_side_is_read_at_each_solve():
    slab = layer(1, 1, cells=30, inflow={"left": 1.0})
    left = slab.transmittance(slab.solve())
    assert left == pytest.approx(0.5534, abs=1e-4)
    lamp = fem.Constant(slab.u.function_space.mesh, default_scalar_type(3))
    slab.inflow = {"right": lamp}
    uh = slab.solve()
    lamp.value = 100
    assert slab.transmittance(uh) == pytest.approx(left, rel=1e-4)
    v, values = slab.outgoing_intensity(uh, "left")
    assert slab.outgoing_intensity(uh, "left", v[0])[1] == pytest.approx(values[0], rel=1e-3)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("g", "depth", "beam", "expected"),
    [
        (-0.9, 2, 1, (0.644376, 0.328079)),
        (-0.99, 2, 1, (0.653079, 0.325971)),
        (-0.95, 8, 0.5, (0.858313, 0.0309049)),
        (0.99, 2, 1, (0.00406151, 0.975624)),
        (0.99, 20, 0.5, (0.126161, 0.502738)),
        (-0.97, 2, None, (0.729602, 0.233061)),
    ],
)
def test_peaked_kernels(g, depth, beam, expected):
    """The values are PythonicDISORT's, with 256 streams."""
    inflow = None if beam else {"left": 1.0}
    slab = layer(depth, 0.99, kernel=henyey_greenstein(g), beam=beam, inflow=inflow)
    uh = slab.solve()
    found = slab.reflectance(uh), slab.transmittance(uh)
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.serial
def test_a_peak_in_the_users_own_kernel_warns():
    with pytest.warns(rms.ToleranceWarning, match="32 ordinates do not resolve the kernel"):
        layer(1, 1, cells=4, kernel=lambda v, s: henyey_greenstein(-0.97)(v, s), samples=1)


@pytest.mark.serial
def test_a_kernel_may_be_a_table_for_the_ordinates():
    slab = layer(1, 1, cells=30, kernel=lambda v, s: np.full((32, 32), 0.5), inflow={"left": 1})
    assert slab.transmittance(slab.solve()) == pytest.approx(0.5534, abs=1e-4)


@pytest.mark.parametrize("g", [0.5, -0.9])
def test_files_of_the_first_release_load(g, recwarn):
    """Both were saved at 43034dc. The matrix of the peaked kernel has since been mended."""
    options = {"ordinates": transport.gauss_ordinates(8), "kernel": henyey_greenstein(g), "beam": 1}
    path = Path(__file__).parent / f"data/slab_v1_g{g}.h5"
    slab = layer(2, 0.9, cells=9, grading=1, basis=path, **options)
    assert any("sampled anew" in str(each.message) for each in recwarn) == (g < 0)
    fresh = SlabProblem(slab.u.function_space.mesh, scattering=0.9, absorption=0.1, **options)
    assert relative_error(slab.solve(), fresh.solve_fine()) <= 1e-4
    with pytest.raises(ValueError, match="another coefficient"):
        layer(2, 0.8, cells=9, grading=1, basis=path, **options)


@pytest.mark.parametrize(
    "lighting",
    [pytest.param({"beam": 1}, marks=pytest.mark.mpi), {"inflow": {"right": 1.0}}],
    ids=str,
)
def test_thick_cells_warn_of_the_light_that_crosses(lighting):
    slab = layer(50, 0.5, cells=25, grading=1, **lighting)
    uh = slab.solve()
    with pytest.warns(rms.ToleranceWarning, match="transmittance.* cells are too thick"):
        slab.transmittance(uh)
    with pytest.warns(rms.ToleranceWarning, match="intensity.* cells are too thick"):
        slab.outgoing_intensity(uh, "right" if "beam" in lighting else "left", [0.5])


def test_faint_light_needs_the_fine_solution():
    slab = layer(50, 0.5, cells=100, grading=1, beam=1, degree=2, samples=4)
    with pytest.warns(rms.ToleranceWarning, match="Lower tol, or use solve_fine"):
        slab.transmittance(slab.solve())
    assert slab.transmittance(slab.solve_fine()) == pytest.approx(4.08e-21, rel=2e-3, abs=0)


@pytest.mark.serial  # ParMETIS cannot partition one cell
def test_a_grazing_beam_in_one_thick_cell_warns():
    slab = layer(0.5, 0, cells=1, beam=0.02)
    with pytest.warns(rms.ToleranceWarning, match="cells are too thick"):
        slab.transmittance(slab.solve())


@pytest.mark.parametrize(("degree", "cells"), [(1, 32), (1, 200), (2, 32)])
def test_the_current_is_constant_without_absorption(degree, cells):
    slab = layer(32, 1, cells=cells, grading=1, beam=0.1, degree=degree, tol=1e-7)
    uh = slab.solve()
    current = profile(slab.current(uh))[1]
    np.testing.assert_allclose(current, slab.transmittance(uh), rtol=1e-4)
    if cells == 200:
        np.testing.assert_allclose(current, 0.0216, rtol=1e-2)


def test_degree_zero_warns_outside_the_diffusion_limit():
    slab = layer(30, 1, cells=30, grading=1, inflow={"left": 1.0}, degree=0)
    with pytest.warns(rms.ToleranceWarning, match="cells are too thick"):
        slab.transmittance(slab.solve())


@pytest.mark.filterwarnings("ignore:The transmittance")
@pytest.mark.parametrize("degree", [0, 1])
def test_the_scalar_flux_accounts_for_what_a_thick_cell_absorbs(degree):
    slab = layer(4, 0.99, cells=16, grading=1, beam=0.05, degree=degree, samples=1)
    uh = slab.solve_fine()
    absorbed = 0.01 * 4 * profile(slab.scalar_flux(uh))[1].mean()
    assert absorbed + slab.reflectance(uh) + slab.transmittance(uh) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"walls": {"top": mirror()}}, ValueError, "Unknown side in walls: 'top'"),
        ({"walls": {"right": 0.3}}, TypeError, "lambertian"),
        ({"walls": {"left": mirror()}, "beam": 1}, ValueError, "cannot be a wall"),
        ({"walls": {"left": mirror(), "right": lambertian(1)}}, ValueError, "no one steady state"),
        ({"inflow": {0: 1.0}}, ValueError, "Unknown side in inflow"),
        ({"inflow": "left"}, TypeError, "inflow must be"),
        ({"kernel": {1: transport.isotropic()}}, ValueError, "pass cell_tags"),
        (
            {"walls": {"left": mirror()}, "ordinates": transport.Ordinates([-0.5, 0.6], [1, 1])},
            ValueError,
            r"reflects the direction \[-0.5\] into \[0.5\]",
        ),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        SlabProblem(interval(9), **options)


def test_bad_layers_and_cosines():
    domain, kernel = interval(9), {0: transport.isotropic()}
    with pytest.raises(ValueError, match=r"no entry for the cell tags \[1\]"):
        SlabProblem(domain, kernel=kernel, cell_tags=cell_tags(domain, lambda x: x[0] > 0.9))
    few = mesh.meshtags(domain, 1, np.zeros(1, np.int32), np.zeros(1, np.int32))
    with pytest.raises(ValueError, match="Give every cell a tag"):
        SlabProblem(domain, kernel=kernel, cell_tags=few)
    slab = SlabProblem(domain, inflow=1.0)
    for cosines in ([0], [1.5], [-0.5], [np.nan], [[0.5]]):
        with pytest.raises(ValueError, match="cosines must list"):
            slab.outgoing_intensity(slab.u, "right", cosines)
    with pytest.raises(ValueError, match="albedo must lie in"):
        lambertian(1.2)
