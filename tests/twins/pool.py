"""Batch servers on whole-number times, tick by tick, so that no rounding decides a tie."""


def tick(times, service, capacity, threshold, timeout, servers, buffer, timer):
    """The sojourns of those served, in order of arrival, and the busy share."""
    first = now = min(times)
    free, opened, line, sojourns, busy = [now] * servers, [now] * servers, [], [], 0
    while now <= max(times) or line:
        line += [now] * times.count(now)
        while line and min(free) <= now:
            server = free.index(min(free))
            since = {"oldest": line[0], "pickup": max(line[0], free[server]), "window": opened[server]}[timer]
            if len(line) < threshold and (now < max(times) if timeout is None else now < since + timeout):
                break
            batch, line = line[:capacity], line[capacity:]
            free[server] = opened[server] = now + service(len(batch))
            sojourns += [free[server] - came for came in batch]
            busy += service(len(batch))
        line = line[:buffer]
        opened = [now if timeout is not None and now >= since + timeout else since for since in opened]
        now += 1
    return sojourns, busy / servers / (max(free) - first or 1)
