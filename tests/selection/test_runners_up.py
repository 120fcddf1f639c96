import numpy as np

from torch_mlm import load, unmix


def test_a_result_of_features_keeps_the_spectra_of_the_runners_up():
    nm = np.linspace(2000, 2450, 46)
    centres = {"kaolinite": 2200, "calcite": 2340, "dickite": 2215}
    library = {name: 0.6 - 0.2 * np.exp(-(((nm - centre) / 25) ** 2)) for name, centre in centres.items()}
    rng = np.random.default_rng(0)
    share = rng.random((20, 20, 1))
    cube = share * library["kaolinite"] + (1 - share) * 0.4 + rng.normal(0, 0.001, (20, 20, 46))
    result = unmix(cube, endmembers=library, wavelengths=nm, method="features", select=1, out="out")
    assert result.evidence["minerals"][0]["runners-up"] == "dickite, calcite"
    expected = [library["dickite"], library["calcite"], np.nan * nm]
    np.testing.assert_allclose(np.load("out/runners_up.npy"), expected, atol=1e-6)
    np.testing.assert_allclose(load("out").unmixer.transform(cube, wavelengths=nm), result.abundances, atol=1e-6)
