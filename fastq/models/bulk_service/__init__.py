"""The batching server in continuous time: BMAP/G^(l, c)/1/K with a timeout.

The solver finds the rates of the starts of service, and every measure from those. A table x(n) has a row for each
count and a column for each phase, and * convolves over the counts while it multiplies over the phases.

    symbol      in the code                 meaning
    c, l        capacity, threshold         the largest batch, and the least that starts without a timeout
    T, K        timeout, buffer
    S_n         laws[law_of[n]]             the service of a batch of n. tau_k is the sum of k full ones
    D_b, D      stream.groups, generator    the BMAP's rates of groups of b, and the sum of all its matrices
    theta, U    ticks.rate                  the rate of uniformization, and I + D / theta
    P(t)        ticks.over(t)               the arrivals in a time t
    A           server.arrived              the arrivals in a full service, E P(S_c)
    H, R        Ladder, Runs                the descending and the ascending Wiener-Hopf factor of I - A(z) z^-c
    e(n)        boundary.partial            the rate of starts of a batch of n < c
    f(j)        boundary.overshoot          the rate at which a dormant server starts a full batch and leaves j
    L(j)        boundary.left               the rate of all the full starts that leave j waiting
    nu(n)       boundary.ends               the rate of ends of service with n < c waiting
    d(n)        boundary.dormant            the share of the time that the server is free and n < l wait
    F(r), O(r)  Lookback, Serving           the queue when r of a service is left, and the integral of that from 0
    Phi(y)(j)   Lookback.at                 the rate of ends of service at which j of those waiting had come y earlier
    G(y)(j)                                 the rate of tasks that become the oldest, and find the server free within y
    Theta(y)    freed                       Phi + G, on the counts under l
    J_n(y)      Waits.longer                the rate of tasks that wait longer than y and leave in a batch of n

Read the files in this order:

    queue                                   the public class
    ticks, server                           P(t), and each service as the ticks within it
    ladder                                  H and R, which give L and nu from e and f
    boundary                                the Markov chain of e and f
    length                                  the numbers waiting and in the system
    lookback                                Phi and Theta, for constant services
    grid, serving, random_lookback          the same for random ones, from F on polynomial panels in time
    delay, curve, results                   J, and the laws of the wait and the sojourn
    short, chain                            the short route to the delays, for single Poisson arrivals: H, R and e
    constant_waits                          its Phi and J for constant services
    panels, smooth_waits                    and for smooth densities
    limits, simulator, simulated            the other views
"""

from fastq.models.bulk_service.queue import BulkServiceQueue

__all__ = ["BulkServiceQueue"]
