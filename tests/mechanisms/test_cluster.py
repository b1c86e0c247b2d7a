"""Channels that feel each other, against the master equation of their joint states."""

import numpy as np
import pytest
from ibfem_plugins.channels.bk import BKCox
from ibfem_plugins.channels.cav import CaVCox
from ibfem_plugins.channels.simple import Scripted
from scipy.linalg import expm

import ibfem
from ibfem import Conditions, Step
from ibfem.mechanisms import Channel
from ibfem.mechanisms.gating.cluster import Cluster, Link
from ibfem.mechanisms.gating.master import stationary
from ibfem.mechanisms.gating.scheme import Scheme

OWN_UM, BESIDE_UM = 400.0, 50.0
PAIR = [Link(0, 0, "Ca", 0), Link(0, 1, "Ca", 1)]


def at(mV, uM=0.1):
    return Conditions(mV, inside_uM={"Ca": uM})


def follow(channels, links, gains_uM, mV, step_ms, steps):
    """Each step's passages."""
    cluster = Cluster(dict(enumerate(channels)), links)
    shut = dict.fromkeys(range(len(channels)), at(mV))
    for n in range(steps):
        step = Step(n * step_ms, (n + 1) * step_ms, n)
        found = {k: channels[k].propose(step, at(mV)) for k in shut if k not in cluster.readers}
        found |= cluster.propose(step, shut, gains_uM, found.get)
        for k, channel in enumerate(channels):
            channel.accept(step, at(mV), found[k])
        yield found


def joint(cav, bk, start_mV, mV, ms):
    """The mean of both levels, and the chance [CaV's state, BK's state] at the end."""
    one, other = Scheme(cav), Scheme(bk)
    n, m = len(one.states), len(other.states)
    rates = np.zeros((n, m, n, m))
    for i, level in enumerate(one.levels):
        rates[i, :, i, :] = other.rates(at(mV, 0.1 + level * BESIDE_UM))
        rates[i, np.arange(m), :, np.arange(m)] += one.rates(at(mV, 0.1 + level * OWN_UM))[i]
    rates = rates.reshape(n * m, -1)
    whole = np.zeros((n * m + 2,) * 2)
    whole[:-2, :-2] = (rates - np.diag(rates.sum(axis=1))) * ms
    whole[:-2, -2:] = np.column_stack([np.repeat(one.levels, m), np.tile(other.levels, n)])
    start = np.outer(*(stationary(s.rates(at(start_mV))) for s in (one, other))).ravel()
    end = start @ expm(whole)[:-2]
    return end[-2:], end[:-2].reshape(n, m)


def scores(sample, cav, bk, mV, step_ms, steps, count):
    """In standard errors: both mean levels, and that both are open at the end."""
    levels, ends = joint(cav, bk, -60.0, mV, step_ms * steps)
    found = []
    for seed in range(count):
        pair = [Channel(model, model.name, seed, at(-60.0)) for model in (cav, bk)]
        means = np.mean(sample(pair, mV, step_ms, steps), axis=0)
        found.append([*means, all(channel.state[0] == "O" for channel in pair)])
    both = (Scheme(cav).levels > 0) @ ends @ Scheme(bk).levels
    return (np.mean(found, axis=0) - [*levels, both]) / np.std(found, axis=0) * count**0.5


def in_order(pair, mV, step_ms, steps):
    each = follow(pair, PAIR, [OWN_UM, BESIDE_UM], mV, step_ms, steps)
    return [(found[0].level, found[1].level) for found in each]


def by_end_state(pair, mV, step_ms, steps):
    levels = []
    for n in range(steps):
        step, is_open = Step(n * step_ms, (n + 1) * step_ms, n), pair[0].state == "O"
        sensed = [at(mV, 0.1 + is_open * uM) for uM in (OWN_UM, BESIDE_UM)]
        levels.append([c.advance(step, each) for c, each in zip(pair, sensed, strict=True)])
    return levels


def test_a_cav_and_its_bk_follow_their_joint_master_equation():
    case = CaVCox(), BKCox(), 10.0, 0.25, 6, 600
    assert abs(scores(in_order, *case)).max() < 3.5
    assert abs(scores(by_end_state, *case)).max() > 3.5


class Flickering(ibfem.MarkovChannel):
    """Its flicker is too fast to follow jump by jump."""

    name = "flickering"
    states = ["C", "D", "O"]
    conducting = {"O": 1.0}

    def rates_per_ms(self, at):
        return {("C", "D"): (1e4 * at.inside_uM["Ca"], 1e5), ("D", "O"): (8.0, 4.0)}


def test_a_stiff_neighbour_follows_it_too_in_bounded_work():
    assert abs(scores(in_order, CaVCox(), Flickering(), 10.0, 0.25, 3, 150)).max() < 3.5


def test_a_mean_field_channel_is_inactivated_by_its_open_pore_and_not_by_the_mean():
    cav = Channel(CaVCox(), "cav", 0, at(-60.0), mean_field=True)
    levels = [each[0].level for each in follow([cav], PAIR[:1], [OWN_UM], 0.0, 0.5, 8)]
    assert np.mean(levels) == pytest.approx(joint(CaVCox(), BKCox(), -60, 0, 4.0)[0][0], rel=1e-9)


def test_a_mean_field_bk_sees_each_opening_of_a_sampled_channel():
    """The source reads no calcium here, so its path is sampled first."""
    cav, scheme = Channel(CaVCox(), "cav", 1, at(0.0)), Scheme(BKCox())
    bk = Channel(BKCox(), "bk", 1, at(0.0), mean_field=True)
    (found,) = follow([cav, bk], PAIR[1:], [0.0, BESIDE_UM], 0.0, 1.0, 1)
    chances, visits = stationary(scheme.rates(at(0.0))), found[0].visits
    for (start, _, level), (end, *_) in zip(visits, [*visits[1:], (1.0,)], strict=True):
        rates = scheme.rates(at(0.0, 0.1 + level * BESIDE_UM))
        chances = chances @ expm((rates - np.diag(rates.sum(axis=1))) * (end - start))
    assert 0 < found[0].level < 1
    assert found[1].end == pytest.approx(chances, rel=1e-6)


@pytest.mark.parametrize("mean_field", [False, True])
def test_a_bk_beside_a_steady_source_has_the_path_that_it_has_alone(mean_field):
    source = Channel(Scripted(open=[["0 ms", "9 ms"]]), "source", 0, at(0.0))
    if mean_field:
        source = Channel(CaVCox(), "source", 0, at(0.0), mean_field=True)
    beside, alone = (Channel(BKCox(), "bk", 0, at(0.0)) for _ in range(2))
    states = set()
    for n, found in enumerate(follow([source, beside], PAIR[1:], [0, BESIDE_UM], 0.0, 0.1, 40)):
        step, sensed = Step(n * 0.1, (n + 1) * 0.1, n), at(0.0, 0.1 + found[0].level * BESIDE_UM)
        passage = alone.propose(step, sensed)
        alone.accept(step, sensed, passage)
        assert found[1] == passage
        states.add(alone.state)
    assert len(states) > 3


class Blocked(Flickering):
    def unblocked(self, at):
        return 1 / (1 + at.inside_uM["Ca"])

    def rates_per_ms(self, at):
        return {("C", "O"): (1.0, 0.0)}


def test_a_block_follows_a_neighbour_within_the_step():
    pair = [Channel(model, model.name, 1, at(0.0)) for model in (CaVCox(), Blocked())]
    (found,) = follow(pair, PAIR, [OWN_UM, BESIDE_UM], 0.0, 1.0, 1)
    share = found[0].level
    assert 0 < share < 1
    assert found[1].level == pytest.approx(share / 51.1 + (1 - share) / 1.1)
