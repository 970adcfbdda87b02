"""Natural ways to write a model, other than the manual's."""

import dataclasses
import pickle

import numpy as np
import pytest
import skfem

import yaglom as yg


def test_a_function_that_ignores_its_time_argument_does_not_depend_on_time():
    law = yg.stationary(yg.Diffusion({"x": lambda x, t: -x}, lambda x, time: 2))
    assert law.covariance.item() == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    "rate",
    [lambda X, t: 2 * t, lambda X, t: (lambda: 2 * t)(), lambda X, t: 2 * locals()["t"], lambda X, *, t: 2 * t],
)
def test_every_use_of_time_in_a_function_is_seen(rate):
    assert yg.evolve(yg.JumpProcess([("-> X", rate)]), [2]).expectation.item() == pytest.approx(4)


def test_a_model_with_lambdas_can_be_pickled():
    capacity = 20
    model = yg.birth_death(lambda n: 2 * n * (capacity - n) / capacity, lambda n: n, initial=10)
    assert yg.extinction_time(pickle.loads(pickle.dumps(model))).mean_time == pytest.approx(68.00787862512)


def test_an_attribute_cannot_be_deleted():
    with pytest.raises(AttributeError, match="immutable"):
        del yg.example("sis").parameters


def test_reactions_may_be_a_mapping():
    decay = yg.JumpProcess({"X -> ": lambda X: X}, initial={"X": 2})
    assert yg.extinction_time(decay).mean_time == pytest.approx(1.5)


def test_a_quadrilateral_mesh_keeps_its_named_boundaries():
    mesh = skfem.MeshQuad().refined(2).with_boundaries({"door": lambda x: np.isclose(x[0], 0)})
    room = yg.Diffusion({"x": 0, "y": 0}, 1, mesh, {"door": "absorbing"}, initial={"x": 0.5, "y": 0.3})
    assert yg.extinction_time(room).mean_time == pytest.approx(0.75)


def test_a_time_unit_cannot_be_a_date():
    with pytest.raises(yg.ModelError, match="dates"):
        yg.birth_death(1, "n", time_unit="days since 2000")


def test_a_mesh_that_meshio_has_read_is_a_domain():
    meshio = pytest.importorskip("meshio")
    cells = [("line", [[0, 3]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    tags = {"cell_data": {"gmsh:physical": [[1], [2, 2]]}, "field_data": {"door": [1, 1]}}
    mesh = meshio.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], cells, **tags)
    room = yg.Diffusion({"x": 0, "y": 0}, 1, mesh, {"door": "absorbing"}, initial={"x": 0.5, "y": 0.3})
    assert yg.extinction_time(room).mean_time == pytest.approx(0.75)


def test_an_argument_called_time_is_not_taken_for_the_count():
    assert yg.evolve(yg.JumpProcess([("-> X", lambda time: 2 * time)]), [2]).expectation.item() == pytest.approx(4)


@dataclasses.dataclass
class Spring:
    stiffness: np.ndarray

    def __call__(self, x):
        return -self.stiffness.sum() * x


@pytest.mark.parametrize("drift", [np.poly1d([-2, 0]), np.polynomial.Polynomial([0, -2]), Spring(np.ones(2))])
def test_a_callable_object_needs_no_hash(drift):
    model = pickle.loads(pickle.dumps(yg.Diffusion({"x": drift}, 2)))
    assert yg.stationary(model).covariance.item() == pytest.approx(0.5, rel=1e-5)


def test_every_kind_of_model_shows_its_start_as_initial():
    assert yg.example("sis").diffusion().initial == yg.example("sis").initial == {"I": 50}
    assert yg.Diffusion({"x": "-x"}, 2, initial="exp(-x^2)").initial == "exp(-x^2)"


def test_a_radius_given_as_the_center_is_refused():
    with pytest.raises(yg.ModelError, match="cent"):
        yg.Disc(2)
