import numpy as np
import pytest
from scipy import linalg

from hessavg.data import pde
from hessavg.data.reaction_diffusion import ReactionDiffusion

SMALL = pde.Settings(n_train=60, n_test=30, cells=5, inputs=8)


def manufactured_error(cells):
    """For `x = s + t/2` and `u = t + cos(πs) sin(πt)`, which meets the boundary conditions."""
    model = ReactionDiffusion(cells)
    s, t = np.asarray(model.state_basis.global_coordinates())
    wave = np.cos(np.pi * s) * np.sin(np.pi * t)
    u_s = -np.pi * np.sin(np.pi * s) * np.sin(np.pi * t)
    u_t = 1 + np.pi * np.cos(np.pi * s) * np.cos(np.pi * t)
    source = -np.exp(s + t / 2) * (u_s + u_t / 2 - 2 * np.pi**2 * wave) + (t + wave) ** 3
    u = model.solve(np.array([1, 0.5]) @ model.field_basis.doflocs, source.ravel())
    error = np.asarray(model.state_basis.interpolate(u)) - t - wave
    return np.sqrt(np.sum(error**2 * model.state_basis.dx))


def test_quadratic_elements_converge_at_third_order():
    errors = [manufactured_error(cells) for cells in (8, 16, 32)]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 3, atol=0.1)


def test_the_jacobian_agrees_with_finite_differences():
    model = ReactionDiffusion(6)
    x, direction = np.random.default_rng(0).normal(size=(2, 49))
    up, down = (model.observe(x + h * direction)[0] for h in (1e-4, -1e-4))
    np.testing.assert_allclose(model.observe(x)[1] @ direction, (up - down) / 2e-4, atol=1e-7)


def test_reference_values_on_the_papers_mesh():
    model = ReactionDiffusion(40)
    outputs, jacobian = model.observe(np.zeros(1681))
    np.testing.assert_allclose(outputs[[0, 24, 49]], [0.095477, 0.282631, 0.478745], atol=5e-7)
    assert (model.state_basis.N, jacobian.shape) == (6561, (50, 1681))
    assert np.mean(np.sum(model.prior_root() ** 2, axis=1)) == pytest.approx(0.718, abs=5e-4)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return pde.load(SMALL, tmp_path_factory.mktemp("pde"), workers=1)


def test_the_basis_solves_the_generalized_eigenproblem(serial):
    model = ReactionDiffusion(SMALL.cells)
    root = model.prior_root()
    fields = np.array([root @ np.random.RandomState([0, i]).standard_normal(36) for i in range(60)])
    jacobians = np.array([model.observe(x)[1] for x in fields])
    precision = np.linalg.inv(root @ root.T)
    psi = linalg.eigh(np.einsum("nij,nik->jk", jacobians, jacobians), precision)[1][:, :-9:-1]
    psi *= np.sign(fields[0] @ precision @ psi * serial[0]["input"][0])
    np.testing.assert_allclose(serial[0]["input"], fields @ precision @ psi, atol=1e-4)
    np.testing.assert_allclose(serial[0]["jacobian"], jacobians @ psi, atol=1e-5)


def test_any_number_of_workers_gives_the_same_data(tmp_path, serial):
    np.testing.assert_equal(pde.load(SMALL, tmp_path, workers=2), serial)


def test_generation_resumes_and_is_then_cached(tmp_path, serial, monkeypatch):
    observe, calls = ReactionDiffusion.observe, []

    def interrupted_once(self, x):
        calls.append(x)
        if len(calls) == 56:  # two chunks of 25 are stored, and six solves are lost
            raise KeyboardInterrupt
        return observe(self, x)

    monkeypatch.setattr(ReactionDiffusion, "observe", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        pde.load(SMALL, tmp_path, workers=1)
    for _ in range(2):
        np.testing.assert_equal(pde.load(SMALL, tmp_path, workers=1), serial)
    assert len(calls) == 90 + 6


def test_a_damaged_cache_is_generated_again(tmp_path, serial):
    pde.load(SMALL, tmp_path, workers=1)
    file = SMALL.folder(tmp_path) / "test.npz"
    file.write_bytes(file.read_bytes()[:2000])
    np.testing.assert_equal(pde.load(SMALL, tmp_path, workers=1), serial)
