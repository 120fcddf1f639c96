"""Tables of measured fractions give the right values, or name the cause."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from maps import NAMES, on_map
from support import GRID

from torch_mlm._io.cube import Georeference
from torch_mlm._io.places import Grid, read_fractions, read_plots

TRUTH = np.array([[0.2, 0.5, 0.3], [0.6, 0.39, 0.01], [0.1, 0.895, 0.005], [0.45, 0.55, 0.0], [0.3, 0.3, 0.4]])
MIXTURES = [f"mix{k}" for k in range(1, 6)]
IMAGE = Grid(Georeference("EPSG:32633", GRID.to_gdal()), 12, 16)


def table(values=TRUTH, **before):
    return pd.DataFrame(before | dict(zip(NAMES, values.T, strict=True)))


def read(frame, spectra=MIXTURES, **options):
    frame.to_csv("t.csv", **{"index": False} | options)
    return read_fractions("t.csv", NAMES, spectra, 5).values


@pytest.mark.parametrize(
    "frame",
    [
        table(name=["mix-1", "Mix 2", "mix_03", "mix4.asd", "mix5"]),
        table(sample=[11, 12, 13, 14, 15], name=MIXTURES),
        table(operator=list("abcde"), label=MIXTURES),
        pd.concat([table(name=MIXTURES), table(name=list("vwxyz"))]),
    ],
)
def test_rows_are_paired_by_name(frame):
    np.testing.assert_allclose(read(frame[::-1]), TRUTH)


def test_a_frames_index_names_its_rows():
    frame = table().set_axis(MIXTURES)[::-1]
    np.testing.assert_allclose(read_fractions(frame, NAMES, MIXTURES, 5).values, TRUTH)
    np.testing.assert_allclose(read(frame, index=True), TRUTH)


def test_names_that_differ_only_in_punctuation_stay_apart():
    names = ["a-1", "a1", "a 1.5", "a 15", "a+1"]
    np.testing.assert_allclose(read(table(name=names)[::-1], names), TRUTH)


def test_names_that_do_not_pair_are_reported():
    with pytest.raises(ValueError, match="'mix2' is there twice, on lines 3 and 4"):
        read(table(name=["mix1", "mix2", "mix2", "mix4", "mix5"]))
    with pytest.raises(ValueError, match="no row with the name 'mix3'"):
        read(table(name=["mix1", "mix2", "max3", "mix4", "mix5"]))
    with pytest.warns(UserWarning, match="paired with the spectra by their order"):
        np.testing.assert_allclose(read(table(name=list("abcde"))), TRUTH)


@pytest.mark.parametrize("scale", [[100, 100, 100], [100, 1, 1], [1, 100, 1], [100, 100, 1], [1, 1, 100]])
def test_each_column_has_its_own_scale(scale):
    np.testing.assert_allclose(read(table(TRUTH * scale)), TRUTH)


def test_a_rare_material_in_percent_follows_the_others():
    rare = np.c_[TRUTH[:, 0], 0.995 - TRUTH[:, 0], np.full(5, 0.005)]
    np.testing.assert_allclose(read(table(100 * rare)), rare)


def test_a_percent_sign_is_applied_once():
    signed = table(100 * TRUTH).map(lambda value: f"{value:g}%").rename(columns=lambda title: f"{title} (%)")
    np.testing.assert_allclose(read(signed), TRUTH)


def changed(values, where, value):
    values = values.copy()
    values[where] = value
    return table(values)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (changed(TRUTH, (4, 0), 30), "line 6, grass is 30"),
        (changed(TRUTH, 4, [30, 30, 40]), "line 6, grass is 30"),
        (changed(100 * TRUTH, 4, TRUTH[4]), "line 6, the fractions sum to 1"),
        (changed(TRUTH, (1, 1), -9999), "line 3, soil is -9999"),
        (table(TRUTH * [50, 0.5, 1]).drop(columns="roof"), "soil may be in percent"),
        (table(np.array([[1, 2, 3, 5, 2]] * 3).T), "class codes"),
        (pd.DataFrame({"class": [1, 2, 3, 1, 2]}), "class codes"),
        (table().assign(roof=["trace", "trace", "trace", 0, 0.4]), "line 2, the roof 'trace' is no number"),
    ],
)
def test_values_that_are_no_fractions_are_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        read(frame)


def test_a_column_that_is_mostly_blank_is_kept():
    np.testing.assert_allclose(read(changed(TRUTH, (slice(1, None), 2), np.nan))[:, 2], [0.3, *[np.nan] * 4])


def plots(text):
    Path("p.csv").write_text(text)
    return read_plots("p.csv", [IMAGE], NAMES)


def test_a_hash_starts_a_name_or_a_comment():
    found = plots("# Survey, 2022\nplot,row,col,grass\n#1,0,1,0.1\n# moved on 3 May, 2022\n#3,0,3,0.3\n")
    assert found.labels == ["#1", "#3"] and found.covers[0].pixel.tolist() == [1, 3]
    with pytest.warns(UserWarning, match="Line 3 starts with '#3'"):
        assert len(plots("plot,row,col,grass\n1,0,1,0.1\n#3,0,3,0.3\n")) == 2
    assert len(plots("row,col,grass\n0,1,0.1\n#0,3,0.3\n")) == 1
    assert plots("#,row,col,grass\n1,0,1,0.1\n2,0,3,0.3\n").labels == ["1", "2"]
    np.savetxt("p.txt", [[0, 1, 0.1], [0, 3, 0.3]], header="row col grass")
    assert read_plots("p.txt", [IMAGE], NAMES).covers[0].pixel.tolist() == [1, 3]


def test_map_coordinates_win_over_a_transects_lines_and_samples():
    x, y = on_map([3.5, 4.5], [2.5, 2.5])
    frame = pd.DataFrame({"line": [1, 1], "sample": [1, 2], "x": x, "y": y, "grass": [0.1, 0.2]})
    assert read_plots(frame, [IMAGE], NAMES).covers[0].pixel.tolist() == [35, 36]
    assert read_plots(frame, [Grid(Georeference(), 12, 16)], NAMES).covers[0].pixel.tolist() == [17, 18]
    longitude, latitude = on_map([3.5, 4.5], [2.5, 2.5], 4326)
    elsewhere = frame.assign(x=x + 3e6, lon=longitude, lat=latitude)
    assert read_plots(elsewhere, [IMAGE], NAMES).covers[0].pixel.tolist() == [35, 36]


def test_titles_may_say_more_than_the_name():
    found = plots("row,col,Grass_fraction,soil cover (%),site\n0,1,0.1,90,A\n0,2,0.4,60,B\n")
    assert (found.names, found.sites) == (["grass", "soil"], ["A", "B"])
    np.testing.assert_allclose(found.fractions, [[0.1, 0.9], [0.4, 0.6]])
