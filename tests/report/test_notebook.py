"""What a result shows of itself in a notebook."""

import numpy as np
import pytest

from torch_mlm import unmix

NAMES = ["<b>soil</b>", "_$\\frac{a$", "water"]


@pytest.fixture
def named(scene):
    scene.cube[:12] = np.nan
    return unmix(scene.cube, endmembers=dict(zip(NAMES, scene.endmembers, strict=True)))


def test_plot_draws_the_maps_under_their_names(named):
    figure = named.plot()
    images = {axes.get_title(): axes.images[0].get_array() for axes in figure.axes if axes.images}
    np.testing.assert_allclose(images[NAMES[1]].filled(np.nan), named.abundances[..., 1], atol=1e-7)
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == NAMES
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_result_shows_its_verdict_and_its_shares(named):
    html = named._repr_html_()
    assert named.verdict in html
    assert f"&lt;b&gt;soil&lt;/b&gt;</td><td>{named.abundances[12:, :, 0].mean():.1%}" in html
