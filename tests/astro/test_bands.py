import pytest

from thor_stream.astro.bands import band_named, v_minus_band


def test_johnson_and_cousins_codes_have_the_mpcs_colours():
    assert v_minus_band(["Bj", "Vj", "Rc", "Ic", "", "H-alpha"]).tolist() == [-0.8, 0, 0.4, 0.8, 0, 0]


@pytest.mark.parametrize(
    ("name", "ades", "letter"),
    [
        *[("Bj", "Bj", "B"), ("Rc", "Rc", "R"), ("Sr", "Sr", "r"), ("Ao", "Ao", "o"), ("Gr", "Gr", "")],
        *[("zg", "g", "g"), ("ZTF_r", "r", "r"), ("LSST_u", "Lu", "u"), ("PS1_w", "Pw", "w"), ("ip", "Si", "i")],
        *[("r_57", "r", "r"), ("VR DECam c0007 6300.0 2600.0", "VR", ""), ("Cousins R", "R", "R")],
        *[("C", "", ""), ("L", "", ""), ("u", "", "")],
    ],
)
def test_a_filters_name_gives_the_mpcs_codes(name, ades, letter):
    assert band_named(name)[1:] == (ades, letter)
