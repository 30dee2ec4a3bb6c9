"""Random models for the hypothesis tests."""

from hypothesis import strategies as st


def streams(largest=6):
    return st.dictionaries(st.integers(1, largest), st.floats(0.05, 3), min_size=1, max_size=3)


def task_rate(stream):
    return sum(size * rate for size, rate in stream.items())


def with_task_rate(stream, wanted):
    return {size: rate * wanted / task_rate(stream) for size, rate in stream.items()}


@st.composite
def stable_streams(draw, loads=(1e-6, 0.01, 0.3, 0.6, 0.9, 0.9999), largest=6):
    """Arrivals and departures."""
    departures = draw(streams(largest))
    return with_task_rate(draw(streams(largest)), draw(st.sampled_from(loads)) * task_rate(departures)), departures
