import numpy as np
import pytest
from numpy.testing import assert_allclose

from xcfstm.engine.time.tuning import search


@pytest.mark.parametrize("lowest", [[0.5], [-0.5, 1.0], [0.5, -0.5, 0.0], [0.5, 0.0, 0.0, 0.0]])
def test_a_search_ends_on_the_half_stride_at_the_bottom_of_a_bowl(lowest):
    size, turns = len(lowest), []
    curvature = np.eye(size) + 0.3

    def loss(points):
        turns.append(points)
        return 1000 + np.einsum("ni,ij,nj->n", points - lowest, curvature, points - lowest)

    assert_allclose(search(loss, np.zeros(size), [1.0], lambda points: points, 1e-6), lowest)
    assert len(turns) == (1 if size <= 3 else 2)


def test_a_search_avoids_points_whose_loss_is_not_a_number():
    def loss(points):
        return np.where(points[:, 0] > 0, np.nan, np.sum((points + 1) ** 2, axis=1))

    assert_allclose(search(loss, np.zeros(3), [1.0], lambda points: points, 1e-6), -1)
