import tracemalloc


def peak_memory(function):
    """In bytes, of what Python and numpy allocate during one call."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
