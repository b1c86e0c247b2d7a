"""What plugins derive from: channels, stimuli, buffers and pumps."""

from ibfem.mechanisms.channel import ChannelModel, MarkovChannel
from ibfem.mechanisms.conditions import Conditions, Step
from ibfem.mechanisms.gates import Gate, GatedChannel
from ibfem.mechanisms.gating.integrated import live
from ibfem.mechanisms.gating.sampler import Channel, mean_level
from ibfem.mechanisms.mean_field import MeanFieldChannel

__all__ = [
    "Channel",
    "ChannelModel",
    "Conditions",
    "Gate",
    "GatedChannel",
    "MarkovChannel",
    "MeanFieldChannel",
    "Step",
    "live",
    "mean_level",
]
