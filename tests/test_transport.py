import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import quad

import cases
import dolfinx_randms as rms
from cases import WORLD, relative_error
from dolfinx_randms import transport
from dolfinx_randms.transport import SlabProblem, gauss_ordinates, henyey_greenstein
from helpers import error, midpoints, on_last_rank, worst_error


def interval(n, length=1.0, grading=1, **options):
    """A mesh of [0, length]. With grading above one, it is finer towards both ends."""
    domain = mesh.create_unit_interval(WORLD, n, **options)
    t = domain.geometry.x[:, 0]
    t[:] = length * t**grading / (t**grading + (1 - t) ** grading)
    return domain


def profile(u):
    """Positions and values of a scalar function, from all ranks."""
    V = u.function_space
    table = np.column_stack([V.tabulate_dof_coordinates()[:, 0], u.x.array.real])
    return np.concatenate(WORLD.allgather(table[: V.dofmap.index_map.size_local])).T


@pytest.mark.serial
@pytest.mark.parametrize(
    ("knudsen", "samples", "bound"), [(2**-6, 10, 2e-4), (2**-10, 4, 1e-5), (1, 30, 1e-2)]
)
def test_paper_setup(knudsen, samples, bound):
    assert worst_error(cases.slab(knudsen), samples=samples)[0] <= bound


@pytest.mark.serial
@pytest.mark.parametrize(
    ("knudsen", "coupling"), [(1, "lsqr"), (2**-6, "lsqr"), (2**-6, "galerkin"), (2**-6, "paper")]
)
def test_full_basis(knudsen, coupling):
    assert error(cases.slab(knudsen), sampler="full", coupling=coupling) <= 1e-9


@pytest.mark.parametrize("coupling", ["lsqr", "galerkin"])
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_tolerance_and_estimate(degree, coupling):
    domain = interval(60, grading=2)
    x = ufl.SpatialCoordinate(domain)[0]
    case = cases.TransportCase(
        domain,
        {
            "scattering": 30 + 20 * x,
            "absorption": x,
            "source": 1 - x,
            "inflow": lambda x, v: x + v**2,
            "degree": degree,
        },
    )
    slab = case.build(tol=1e-3, coupling=coupling)
    found = relative_error(slab.solve(), slab.solve_fine())
    assert found <= 1e-3
    assert found / 3 <= slab.estimate_error() <= 3 * found
    assert slab.report.basis_sizes[0] == slab.report.basis_sizes[-1] == 16


def test_diffusion_limit():
    """With scattering 1 + 3x, the limit solves (u' / (1 + 3x))' = 0."""
    domain, gaps = interval(100), []
    scattering = 1 + 3 * ufl.SpatialCoordinate(domain)[0]
    for power in (4, 6, 8, 10, 12, 14):
        slab = SlabProblem(
            domain, scattering=scattering, knudsen=2.0**-power, inflow=lambda x, v: 1 - x, samples=4
        )
        x, flux = profile(slab.scalar_flux(slab.solve()))
        gaps.append(np.abs(flux / 2 - (1 - (x + 1.5 * x**2) / 2.5)).max())
    assert np.all(np.divide(gaps[:-1], gaps[1:]) > 2)
    assert gaps[-1] < 1e-4


@pytest.mark.parametrize(
    ("albedo", "depth", "g", "expected"),
    [(1, 1, 0, (0.34133, 0.65867)), (0.9, 2, 0.75, (0.09739, 0.66096))],
)
def test_van_de_hulst(albedo, depth, g, expected):
    slab = SlabProblem(
        interval(100, depth),
        kernel=henyey_greenstein(g),
        scattering=albedo,
        absorption=1 - albedo,
        beam=1,
    )
    uh = slab.solve()
    assert (slab.reflectance(uh), slab.transmittance(uh)) == pytest.approx(expected, abs=1e-4)


def test_milne_constant():
    slab = SlabProblem(
        interval(200, 40, grading=2), inflow=lambda x, v: np.maximum(v, 0), degree=2, tol=1e-6
    )
    x, flux = profile(slab.scalar_flux(slab.solve()))
    inside = np.abs(x - 20) < 8
    slope, at_zero = np.polyfit(x[inside], flux[inside] / 2, 1)
    # Inflow v and the interior's own -slope v each add Milne's constant times their size.
    assert at_zero / (1 + slope) == pytest.approx(0.7104461, abs=1e-4)


@pytest.mark.parametrize("series", [False, True])
def test_layers_and_an_oblique_beam_against_disort(series):
    disort = pytest.importorskip("PythonicDISORT")
    depths, albedos, g, cosine = np.array([0.5, 2.0, 0.8]), np.array([0.95, 0.5, 0.99]), 0.6, 0.4
    moments = g ** np.arange(32)
    cosines, up, down, mean, *_ = disort.pydisort(
        np.cumsum(depths),
        albedos,
        32,
        np.tile(moments, (3, 1)),
        cosine,
        1 / cosine,
        0,
        only_flux=True,
    )
    domain = interval(300, 3)
    slab = SlabProblem(
        domain,
        kernel=transport.legendre_kernel(moments) if series else henyey_greenstein(g),
        scattering=rms.media.from_array(domain, depths * albedos),
        absorption=rms.media.from_array(domain, depths * (1 - albedos)),
        beam=cosine,
        degree=2,
    )
    uh = slab.solve()
    assert slab.reflectance(uh) == pytest.approx(up(0), abs=1e-4)
    assert slab.transmittance(uh) == pytest.approx(sum(down(depths.sum())), abs=1e-4)
    x, current = profile(slab.current(uh))
    depth = np.interp(x, [0, 1, 2, 3], [0, *np.cumsum(depths)])
    np.testing.assert_allclose(current, sum(down(depth)) - up(depth), atol=1e-4)
    v, leaving = slab.outgoing_intensity(uh, "left")
    expected = np.interp(-v, cosines[:16], 2 * np.pi * mean(0)[:16])
    np.testing.assert_allclose(leaving[v < -0.05], expected[v < -0.05], atol=1e-4)


@pytest.mark.parametrize(
    "kernel",
    [
        henyey_greenstein(0.999),
        henyey_greenstein(-0.95),
        transport.paper_kernel(0.5),
        lambda v, source: np.exp(2 * v - source),
    ],
    ids=["forward", "backward", "paper", "lopsided"],
)
def test_particles_are_conserved(kernel):
    slab = SlabProblem(
        interval(20),
        kernel=kernel,
        scattering=40,
        beam=0.3,
        inflow=lambda x, v: 1 + v,
        sampler="full",
    )
    uh = slab.solve()
    assert slab.reflectance(uh) + slab.transmittance(uh) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("g", [-0.5, 0, 0.9])
def test_henyey_greenstein_moments(g):
    kernel = henyey_greenstein(g)
    for source in (-1, 0.3):
        assert quad(kernel, -1, 1, (source,))[0] == pytest.approx(1)
        assert quad(lambda v, source=source: v * kernel(v, source), -1, 1)[0] == pytest.approx(
            g * source, abs=1e-9
        )


@pytest.mark.parametrize(("degree", "accuracy"), [(0, 2e-2), (1, 1e-5), (2, 1e-6)])
def test_absorber_with_a_void_layer(degree, accuracy):
    domain = interval(90, 3)
    absorption = rms.media.from_array(domain, [0.7, 0, 0.3])
    slab = SlabProblem(
        domain,
        scattering=0,
        absorption=absorption,
        inflow=lambda x, v: 1.0 * (v > 0),
        beam=0.5,
        degree=degree,
        tol=1e-7,
    )
    uh = slab.solve()
    v, leaving = slab.outgoing_intensity(uh, "right")
    np.testing.assert_allclose(leaving, np.exp(-1 / v), atol=accuracy)
    diffuse = quad(lambda v: v * np.exp(-1 / v), 0, 1)[0]
    assert slab.transmittance(uh) == pytest.approx((diffuse + np.exp(-2)) / 1.5, abs=accuracy)
    assert slab.reflectance(uh) == pytest.approx(0, abs=1e-7)


def test_a_source_in_equilibrium():
    domain = interval(30)
    slab = SlabProblem(domain, absorption=2, source=6, inflow=cases.constant(domain, 3))
    np.testing.assert_allclose(slab.solve().x.array, 3, rtol=1e-4)


def test_light_from_the_right_mirrors_light_from_the_left():
    slabs = [
        SlabProblem(interval(30), inflow=lambda x, v, s=s: np.maximum(s * v, 0)) for s in (1, -1)
    ]
    left, right = (slab.reflectance(slab.solve_fine()) for slab in slabs)
    assert left == pytest.approx(right)


@pytest.mark.mpi
def test_more_ranks_than_cells():
    slab = SlabProblem(interval(2), inflow=1.0, absorption=0, beam=1)
    assert relative_error(slab.solve(), slab.solve_fine()) <= 1e-9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: transport.midpoint_ordinates(7), "ordinate is zero"),
        (lambda: gauss_ordinates(7), "must be even"),
        (lambda: transport.Ordinates([-1, 0, 1], [0.5, 1, 0.5]), "ordinate is zero"),
        (lambda: transport.Ordinates([-0.5, 0.5], [0.5, 0.5]), "sum to 2"),
        (lambda: henyey_greenstein(1), "g must be strictly between -1 and 1"),
        (lambda: transport.paper_kernel(-1.5), "g must be"),
        (lambda: transport.legendre_kernel([1, 2.4]), r"2l \+ 1"),
        (lambda: SlabProblem(cases.square(3)), "interval mesh"),
        (lambda: SlabProblem(interval(9), knudsen=0), "Knudsen number, must be positive"),
        (lambda: SlabProblem(interval(9), knudsen=-1), "Knudsen number, must be positive"),
        (lambda: SlabProblem(interval(9), scattering=-1), "scattering must not be negative"),
        (lambda: SlabProblem(interval(9), absorption=np.nan), "absorption has NaN"),
        (lambda: SlabProblem(interval(9), inflow=lambda x, v: v * np.nan), "inflow has NaN"),
        (lambda: SlabProblem(interval(9), kernel=lambda v, source: -1), "kernel is negative"),
        (lambda: SlabProblem(interval(9), beam=1.2), "cosine"),
        (lambda: SlabProblem(interval(9), degree=3), "0, 1 or 2"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.mpi
def test_a_bad_cross_section_on_one_rank():
    domain = interval(30)
    sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
    slab = SlabProblem(domain, scattering=sigma, beam=1)
    for value, message in ((-1, "negative"), (np.nan, "NaN")):
        sigma.x.array[0] = value if on_last_rank() else 0
        with pytest.raises(ValueError, match=message):
            slab.solve()
    sigma.x.array[:] = 1 + 0 * midpoints(domain)[:, 0]
    assert slab.reflectance(slab.solve()) == pytest.approx(0.34133, abs=1e-3)
