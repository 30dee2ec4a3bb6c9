"""Batch servers on whole-number times, tick by tick, so that no rounding decides a tie."""


def tick(times, service, capacity, threshold, timeout, servers, buffer, timer, serial=(), parallel=(), priorities=()):
    """`times` is {request: arrival}. Gives {request: (start, departure, batch)} of those served, and the busy share."""
    first = now = min(times.values())
    last = max(times.values())
    free, opened, line, served, busy, batches = [now] * servers, [now] * servers, [], {}, 0, 0
    while now <= last or line:
        line += sorted(request for request in times if times[request] == now)
        while line and min(free) <= now:
            server, oldest = free.index(min(free)), times[line[0]]
            since = {"oldest": oldest, "pickup": max(oldest, free[server]), "window": opened[server]}[timer]
            if len(line) < threshold and (now < last if timeout is None else now < since + timeout):
                break
            batch = sorted(line, key=lambda request: priorities[request] if priorities else 0)[:capacity]
            line = [request for request in line if request not in batch]
            duration = service(len(batch))
            duration += sum(serial[request] for request in batch) if serial else 0
            duration += max(parallel[request] for request in batch) if parallel else 0
            free[server] = opened[server] = now + duration
            served |= dict.fromkeys(batch, (now, now + duration, batches))
            busy, batches = busy + duration, batches + 1
        line = line[:buffer]
        opened = [now if timeout is not None and now >= since + timeout else since for since in opened]
        now += 1
    return served, busy / servers / (max(free) - first or 1)


class Triton:
    """Triton's batcher and its instances, on sorted times in ticks, of which `nap` make half a second."""

    def __init__(self, times, duration, capacity, delay, servers, buffer, nap):
        self.times, self.duration, self.capacity, self.delay, self.servers = times, duration, capacity, delay, servers
        self.queue, self.handed, self.ends, self.departures = [], [], [], {}
        self.open, self.wanted, self.alarm, self.nap, self.now = [], 0, None, nap, times[0]
        while self.now <= times[-1] or self.queue or self.handed:
            for request in range(len(times)):
                if times[request] == self.now and len(self.queue) != buffer:
                    self.queue.append(request)
                    if len(self.handed) < 2 * servers and len(self.queue) >= self.wanted:
                        self.batcher()
            while self.now in self.ends or self.alarm == self.now:
                if self.now not in self.ends:
                    self.batcher()
                    continue
                self.ends.remove(self.now)
                if self.handed:
                    self.instance()
                    self.batcher()
            self.now += 1

    def close(self):
        self.open, self.wanted = [], 0

    def batcher(self):
        while self.queue and len(self.handed) < 2 * self.servers:
            batch, room = self.open, self.capacity - len(self.open)
            deadline = self.times[self.queue[0]] + self.delay
            if len(self.queue) < room and self.now < deadline:
                self.wanted = room
                if not batch:
                    self.alarm = deadline
                    return
            if not batch:
                self.handed.append(batch)
            batch += self.queue[:room]
            del self.queue[:room]
            if len(batch) == self.capacity and (self.queue or self.now >= deadline):
                self.close()
            if len(self.ends) < self.servers:
                self.instance()
        self.alarm = None if self.queue else self.now + self.nap

    def instance(self):
        batch = []
        while self.handed and (not batch or 0 < self.delay < self.now - self.times[self.handed[0][0]]):
            if self.handed[0] is self.open:
                self.close()
            if len(batch) + len(self.handed[0]) > self.capacity:
                break
            batch += self.handed.pop(0)
        self.ends.append(self.now + self.duration(batch))
        self.departures |= dict.fromkeys(batch, self.ends[-1])
