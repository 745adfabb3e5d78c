"""Time, frames, observers, propagation and ephemerides. It imports no other layer.

One convention holds throughout: vectors are heliocentric, ecliptic J2000, in au and au/day. A time is a
Modified Julian Date and carries its scale in its name. Angles are radians unless the name says otherwise.
"""
