import numpy as np
import pytest

from dotmpi.errors import InputError
from dotmpi.formats.haemoglobin import absorption_per_micromolar


def test_published_values_in_natural_units():
    extinction = np.array([[3200, 14677.2], [276, 2051.96], [974, 693.04], [1024, 206.784]])
    found = absorption_per_micromolar([600, 690, 830, 1000])
    np.testing.assert_allclose(found, extinction * 2.302585e-7, rtol=1e-6)


def test_interpolates_between_entries():
    below, between, above = absorption_per_micromolar([760, 761, 762])
    np.testing.assert_allclose(between, (below + above) / 2)


def test_the_spectra_cross_once_near_800_nm():
    wavelengths = np.arange(600, 1001)
    oxy, deoxy = absorption_per_micromolar(wavelengths).T
    assert wavelengths[np.flatnonzero(np.diff(oxy > deoxy))].tolist() == [796]


@pytest.mark.parametrize("wavelength", [599, 1064, float("nan")])
def test_refuses_wavelengths_outside_the_table(wavelength):
    with pytest.raises(InputError, match="600 to 1000 nm"):
        absorption_per_micromolar([800, wavelength])
