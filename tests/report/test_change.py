"""The report of a change, and of the dates of a stack, in a browser."""

import numpy as np
import pytest
import xarray as xr
from maps import LIBRARY, SPECTRA

from torch_mlm import change, unmix

COVER = np.random.default_rng(0).dirichlet([4, 1, 1], (20, 30))
LATER = COVER.copy()
LATER[4:9, 5:13] = [0, 1, 0]
LATER[14:17, 22:25] = [0, 0, 1]


def seen(cover, seed):
    return cover @ SPECTRA + np.random.default_rng(seed).normal(0, 0.001, (20, 30, 5))


def colour_at(page, title, row, column):
    script = f"canvas => [...canvas.getContext('2d').getImageData({column}, {row}, 1, 1).data]"
    return page.get_by_label(title, exact=True).evaluate(script)[:3]


def test_the_report_leads_with_the_change_and_each_patch_is_a_click_away(reader):
    found = change(seen(COVER, 0), seen(LATER, 1), endmembers=LIBRARY, linear=True, out="out")
    page = reader.page
    reader.open()
    assert page.locator("figcaption").all_text_contents()[1:4] == ["grass: before", "grass: after", "grass: difference"]
    assert reader.table("#change-table")[1][4] == f"{found.summary['grass']['change']:.1%}".replace("-", "−")
    lost, gained = (colour_at(page, f"{name}: difference", 6, 8) for name in ("grass", "soil"))
    assert (
        lost[0] > lost[2] + 50 and gained[2] > gained[0] + 50 and min(colour_at(page, "grass: difference", 0, 0)) > 230
    )

    largest, second = reader.table("#patches")[1:3]
    assert int(largest[1]) == pytest.approx(40, abs=4) and second[3].startswith("roof +0.")
    page.locator("#patches button").nth(1).click()
    assert reader.position() == "after: Row 15, column 23"
    assert reader.table("#differences")[-1] == ["roof", f"+{found.difference[15, 23, 2]:.3f}"]


def test_a_stack_shows_each_dates_own_shares_and_its_change_from_the_first(reader):
    times = np.array(["2024-01-10", "2024-03-01", "2024-07-01"], "datetime64[ns]")
    cubes = [seen(cover, seed) for seed, cover in enumerate([COVER, COVER, LATER])]
    result = unmix(
        xr.DataArray(cubes, {"time": times}, ("time", "y", "x", "band")), endmembers=LIBRARY, linear=True, out="out"
    )
    page = reader.page
    reader.open()
    page.locator("canvas").nth(1).hover(position=reader.point_of(6, 8))
    for step, day in ((1, "2024-03-01"), (2, "2024-07-01")):
        page.keyboard.press("]")
        share = f"{result.abundances[step, ..., 0].mean().item():.1%}"
        assert page.inner_text("#shares h2").endswith(day) and reader.table("#shares")[1] == ["grass", share]
        assert page.inner_text("#change h2") == f"Change from 2024-01-10 to {day}"
        assert page.inner_text("#tip").startswith(f"{day}: Row 6, column 8") and share in result._repr_html_()
        assert page.locator("#patches button").count() == (2 if step == 2 else 0)

    page.emulate_media(media="print")
    assert page.is_hidden(".zoomed >> nth=0") or not page.inner_text(".zoomed >> nth=0")
    page.keyboard.press("+")
    assert "zoomed 2×" in page.inner_text(".zoomed >> nth=0") and page.is_visible(".zoomed >> nth=0")
