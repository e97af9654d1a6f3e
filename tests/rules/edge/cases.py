"""Experiments on the simulated domain. Each takes a behaviour and a seed, and gives its figures."""

from tests.rules.edge.simulation import CALL_RATE, MS, SECOND, VIDEO_RATE, Link, Simulation


def healthy_video(behaviour, seed, calls=8, share=0.8, traffic="voice", seconds=12):
    """Calls ended, and the share of the time spent refusing, at this share of the admissible rate."""
    supportable = round(calls * VIDEO_RATE / share * 1.25)
    simulation = Simulation(behaviour, seed=seed, supportable=supportable, traffic=traffic)
    simulation.start_calls(calls, kind="video")
    simulation.run(seconds * SECOND)
    blocked_ns = simulation.aggregates[0].point.blocked_ns(simulation.now_ns)
    return simulation.ended(), blocked_ns / simulation.now_ns


def variable_overload(behaviour, seed, kind, supportable, **domain):
    simulation = Simulation(behaviour, seed=seed, supportable=supportable, **domain)
    return simulation.recover(kind=kind, settle_ns=4 * SECOND, watch_ns=4 * SECOND)


def crowd(behaviour, seed, **options):
    """30 calls are up and 20 more fit. Gives those admitted of 120, and the older and the newer ended."""
    simulation = Simulation(behaviour, seed=seed, supportable=5_000_000, **options)
    older, newer = simulation.start_calls(30), []
    simulation.run(SECOND)
    for _ in range(120):
        newer.append(simulation.request(after_ns=SECOND))
        simulation.run(8 * MS)
    newer = [call for call in newer if call]
    simulation.run(4 * SECOND)
    return len(newer), simulation.ended(older), simulation.ended(newer), simulation.link.shortfall


def emergencies(behaviour, seed, urgent=0.8, ordinary=1.2, sites=1, watch_ns=4 * SECOND, **domain):
    """Loads are in supportable rates. Gives emergency calls ended, seconds and over-termination."""
    simulation = Simulation(behaviour, seed=seed, ingresses=1 + sites, **{"supportable": 4_000_000} | domain)
    dispatch, *offices = simulation.aggregates
    calls = simulation.fill(urgent, aggregate=dispatch, emergency=True)
    others = [call for office in offices for call in simulation.fill(ordinary / sites, aggregate=office)]
    seconds = simulation.fail_over(calls + others, watch_ns=watch_ns)
    return simulation.ended(calls), seconds, simulation.link.shortfall


def small_aggregates(behaviour, seed, calls_each, load=2, calls=200):
    supportable = round(calls * CALL_RATE / load)
    simulation = Simulation(behaviour, seed=seed, supportable=supportable, ingresses=calls // calls_each)
    return simulation.recover(load, watch_ns=5 * SECOND)


def brief_overload(behaviour, seed, **domain):
    """Calls ended when a full link takes twice its supportable rate for 100 ms."""
    simulation = Simulation(behaviour, seed=seed, **domain)
    simulation.reroute(simulation.fill(0.8), simulation.link)
    passing = simulation.fill(1.2)
    simulation.fail_over(passing, watch_ns=100 * MS)
    simulation.reroute(passing)
    simulation.run(SECOND)
    return (simulation.ended(),)


def equal_paths(behaviour, seed):
    """Calls ended on the sound path, and the figures of the overloaded one."""
    simulation = Simulation(behaviour, seed=seed, supportable=4_000_000)
    other = Link(simulation, 12_000_000)
    calls = simulation.fill(4)
    simulation.reroute(calls[1::2], other)
    seconds = simulation.fail_over(calls[::2], watch_ns=3 * SECOND)
    return simulation.ended(calls[1::2]), seconds, simulation.link.shortfall


def series(behaviour, seed):
    """100 calls join 100 others on each of two links. Gives the seconds, and each link's over-termination."""
    simulation = Simulation(behaviour, seed=seed, supportable=11_000_000, ingresses=3)
    links = simulation.link, Link(simulation, 11_000_000)
    both, *others = simulation.aggregates
    for aggregate, link in zip(others, links, strict=True):
        simulation.start_calls(100, aggregate, path=(link,))
    seconds = simulation.fail_over(simulation.start_calls(100, both, path=()), *links, watch_ns=3 * SECOND)
    return seconds, *(link.shortfall for link in links)


def over_admission(behaviour, seed):
    simulation = Simulation(behaviour, seed=seed, supportable=12_500_000)
    return simulation.over_admission(holding_seconds=60, watch_seconds=40), simulation.ended()
