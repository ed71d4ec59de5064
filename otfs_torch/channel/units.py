"""Guards against a channel's delays, speeds and carrier being given in the wrong unit."""

from otfs_torch._checks import check_number, warn
from otfs_torch.grid import Grid

LIGHT_SPEED = 299_792_458
# Seconds. Echoes in the sea last a few, and a delay in ns that is read as seconds has tens or more.
LONGEST_DELAY = 20.0
LONGEST_RADIO_SPREAD = 0.1
# A delay may pass the frame's end, to be simulated with a warning, but not by orders of magnitude.
_MOST_LOST_SAMPLES = 2**16
_FASTEST_KMH = 40_000
# In m/s. Sound is between the two in any material, and a speed in km/s is below the first.
_SLOWEST_SOUND, _FASTEST_SOUND = 50, 20_000
# In Hz. Sonar and ultrasound reach the second, where short-wave radio begins.
_LOWEST_RADIO, _HIGHEST_DOUBTFUL, _HIGHEST_SOUND = 1e5, 3e6, 1e8
# A band is at most twice as wide as its carrier. This leaves room to oversample it ten times.
_WIDEST_BAND = 20
_FOR_SOUND = "for sound, set wave_speed in m/s, such as 1500 in water"


def check_seconds(name: str, value: float, longest: float = LONGEST_DELAY) -> float:
    if check_number(name, value, minimum=0) > longest:
        unit, exponent = ("ns", 9) if value >= 10 else ("µs", 6)
        raise ValueError(
            f"{name} is in seconds, and {value:g} s is past the limit of {longest:g} s; "
            f"for {value:g} {unit} write {value:g}e-{exponent}"
        )
    return float(value)


def check_delay(name: str, samples: float, grid: Grid, in_seconds: bool = False) -> None:
    """Refuse a delay far past the frame's end. `in_seconds` says that it was given so."""
    allowed: float = _MOST_LOST_SAMPLES
    if in_seconds:
        allowed = min(allowed, LONGEST_RADIO_SPREAD * grid.sample_rate)
    if abs(samples) <= max(allowed, grid.num_samples):
        return
    rate, unit = (grid.sample_rate, "s") if in_seconds else (1, "samples")
    raise ValueError(
        f"{name}: a delay of {samples / rate:,.8g} {unit} is far past the frame's "
        f"{grid.num_samples / rate:,.8g} {unit}; check its unit, and subtract any time of flight"
    )


def is_radio(wave_speed: float | None) -> bool:
    return wave_speed is None or wave_speed > _FASTEST_SOUND


def check_motion(speed_kmh: float, carrier: float, wave_speed: float | None) -> None:
    """Check what sets the Doppler shift. Light's speed is not assumed where sound may be meant."""
    if check_number("speed_kmh", speed_kmh, minimum=0) > _FASTEST_KMH:
        meant = speed_kmh / 1e3
        raise ValueError(
            f"speed_kmh is in km/h, and {speed_kmh:g} is faster than a satellite; if that "
            f"is metres per hour, it is {meant:g} km/h ({meant / 3.6:.3g} m/s): write {meant:g}"
        )
    check_number("carrier_frequency", carrier, positive=True)
    if wave_speed is not None:
        _check_wave(speed_kmh, carrier, wave_speed)
    elif carrier < _LOWEST_RADIO:
        unit, exponent = ("GHz", 9) if carrier <= 300 else ("MHz", 6)
        raise ValueError(
            f"carrier_frequency is in Hz, got {carrier:g}; "
            f"for {carrier:g} {unit} write {carrier:g}e{exponent}, or {_FOR_SOUND}"
        )
    elif carrier < _HIGHEST_DOUBTFUL and speed_kmh:
        warn(
            f"a carrier of {carrier / 1e3:g} kHz is taken to travel at the speed of light; "
            f"{_FOR_SOUND}, and for radio set it to {LIGHT_SPEED}"
        )


def check_carrier_on_grid(carrier: float, grid: Grid) -> None:
    if carrier * _WIDEST_BAND < grid.sample_rate:
        raise ValueError(
            f"carrier_frequency is in Hz, and {carrier:g} Hz cannot carry the grid's band of "
            f"{grid.sample_rate:g} Hz; for {carrier:g} kHz write {carrier:g}e3"
        )


def _check_wave(speed_kmh: float, carrier: float, wave_speed: float) -> None:
    if check_number("wave_speed", wave_speed) < max(_SLOWEST_SOUND, speed_kmh / 3.6):
        raise ValueError(
            f"wave_speed is in m/s, and must be above {_SLOWEST_SOUND} and the terminal's speed, "
            f"got {wave_speed:g}; sound has 343 in air and 1500 in water"
        )
    if not is_radio(wave_speed) and carrier > _HIGHEST_SOUND:
        raise ValueError(
            f"wave_speed={wave_speed:g} m/s is that of sound, and carrier_frequency={carrier:g} Hz "
            "that of radio; set both"
        )
