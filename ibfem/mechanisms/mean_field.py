"""Channels whose state is a few numbers that follow equations, as a synapse's conductance does."""

from collections.abc import Mapping

from ibfem.mechanisms.channel import ChannelModel
from ibfem.mechanisms.conditions import Conditions

State = list[float]


class MeanFieldChannel(ChannelModel):
    """What is no Markov chain, and so cannot be sampled. Its methods change nothing in place."""

    def at_rest(self, at: Conditions) -> State:
        """The state at t = 0, after these conditions have held for long."""
        raise NotImplementedError("a MeanFieldChannel must define at_rest(self, at)")

    def evolve(self, state: State, duration_ms: float, at: Conditions) -> State:
        """The state after so long at conditions that hold still."""
        raise NotImplementedError(
            "a MeanFieldChannel must define evolve(self, state, duration_ms, at)"
        )

    def openness(self, state: State, at: Conditions) -> float:
        """Its level. Events may add up to more than 1."""
        raise NotImplementedError("a MeanFieldChannel must define openness(self, state, at)")

    def trigger(self) -> str | None:
        """The ligand whose events it receives, if any."""
        return None

    def receive(self, state: State, at: Conditions) -> State:
        """The state just after an event."""
        raise NotImplementedError("a channel with a trigger must define receive(self, state, at)")

    def currents(self, state: State, at: Conditions) -> Mapping[str, float]:
        """With a `current_unit`, the outward current in this state, by ion."""
        level = self.openness(state, at)
        return {ion: level * each for ion, each in self.open_current(at).items()}

    def needs_own_law(self) -> str | None:
        """If its level times one conductance cannot stand for it: why, and what to do."""
        return None
