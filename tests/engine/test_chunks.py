import numpy as np
import pytest

from xcfstm.engine.rows.chunks import LARGEST_CHUNK, find_chunk_edges


def rows_per_chunk(n_steps, rows_per_step, n_sites):
    edges = find_chunk_edges(np.full(n_steps, rows_per_step), n_sites)
    assert (edges[0], edges[-1]) == (0, n_steps)
    return np.diff(edges) * rows_per_step


def test_a_wide_cube_shares_each_site_among_several_rows_of_a_chunk():
    assert rows_per_chunk(50, 1_000_000, n_sites=2_000_000).min() >= 4 * 2_000_000


@pytest.mark.parametrize("n_sites", [50_000, 50_000_000])
def test_panels_and_one_off_sites_keep_small_chunks(n_sites):
    assert rows_per_chunk(1000, 50_000, n_sites).max() <= LARGEST_CHUNK
