"""The kinds of meter fault. Adding one takes a module here and an entry in `KINDS`."""

from pp_robust_se.faults.kinds import phase, scale, sign, station, swapped, zero

KINDS = (sign, scale, zero, swapped, station, phase)

# What to check, for every word of the column `fault`.
ADVICE = {kind.NAME: kind.ADVICE for kind in KINDS} | {
    "implausible": "check the link and the historian: this is a marker or an overflow, no reading",
    "gross": "check the meter's calibration, and that its tag belongs to this place",
    "frozen": "check the link, and that the transducer and the historian still update the value",
    "bias": "check the transducer's zero and calibration, and any offset in the tag",
    "noisy": "check the wiring, the earthing and the time stamps, or else raise its std_dev",
}
