"""Physical constants, in au, days and radians. Masses are those of DE440 (Park et al. 2021, AJ 161, 105)."""

import math

AU_KM = 149_597_870.7
DAY_S = 86_400.0
MJD_ZERO_JD = 2_400_000.5

ARCSEC = math.radians(1 / 3600)
DEGREE = math.radians(1)

LIGHT_SPEED = 299_792.458 * DAY_S / AU_KM
EARTH_RADIUS = 6378.137 / AU_KM
EARTH_SPIN = 2 * math.pi * 1.00273781191135448
OBLIQUITY = 84_381.448 * ARCSEC  # the value that defines JPL's and the MPC's ecliptic J2000

GM_PER_KM3_S2 = DAY_S**2 / AU_KM**3
GM_SUN = 132_712_440_041.279419 * GM_PER_KM3_S2
