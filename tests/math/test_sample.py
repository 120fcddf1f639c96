import numpy as np
import pytest

from torch_mlm._common.sample import Sample, draw, evenly

PIXELS = np.random.default_rng(0).random((1000, 300), np.float32)


def tiles(pixels, size):
    return [Sample(np.arange(len(pixels))[i : i + size], pixels[i : i + size]) for i in range(0, len(pixels), size)]


@pytest.mark.parametrize("distinct", [False, True])
def test_a_sample_depends_on_the_seed_and_not_on_the_tiles(distinct):
    whole = draw(tiles(PIXELS, 1000), 0, 100, distinct)
    assert len(whole.index) == 100 and (np.diff(whole.index) > 0).all() and 400 < whole.index.mean() < 600
    pieces = draw(tiles(PIXELS, 37)[::-1], 0, 100, distinct)
    np.testing.assert_array_equal(pieces.index, whole.index)
    np.testing.assert_array_equal(pieces.pixels, PIXELS[whole.index])
    assert len(np.intersect1d(draw(tiles(PIXELS, 1000), 1, 100, distinct).index, whole.index)) < 25


def test_an_enlarged_image_gives_the_sample_of_the_original():
    original = draw(tiles(PIXELS, 1000), 0, 100, distinct=True)
    enlarged = draw(tiles(PIXELS.repeat(3, 0), 100)[::-1], 0, 100, distinct=True)
    np.testing.assert_array_equal(enlarged.index, 3 * original.index)


def test_evenly_takes_all_or_at_most_so_many():
    assert [len(range(count)[evenly(count, 10)]) for count in (0, 10, 11, 100)] == [0, 10, 6, 10]
