"""Spans of time, as people read them."""

_UNITS_SECONDS = (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60), ("s", 1))


def rough_span(seconds: float) -> str:
    for unit, length in _UNITS_SECONDS:
        if seconds >= (1 if length == 1 else 2 * length):
            return f"{seconds / length:.4g} {unit}"
    return f"{seconds * 1000:.4g} ms"


def stopwatch(seconds: float, step_seconds: float) -> str:
    """Time since the start, as in `1:05.2` or `5113d 3:00:00`, with just the digits that the step needs."""
    whole, hundredths = divmod(round(seconds * 100), 100)
    days, hours, minutes = whole // 86400, whole // 3600 % 24, whole // 60 % 60
    text = f"{hours}:{minutes:02}" if whole >= 3600 else str(minutes)
    text = f"{days}d {text}" if days else text
    fraction = f".{hundredths:02}"[: 3 if step_seconds < 0.1 else 2] if step_seconds < 1 else ""
    return f"{text}:{whole % 60:02}{fraction}"
