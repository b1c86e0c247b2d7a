# The public names. __init__.py reads this list, and so do editors and type checkers.

from ibfem import units as units
from ibfem.errors import IbfemError as IbfemError
from ibfem.errors import InputError as InputError
from ibfem.errors import InstallError as InstallError
from ibfem.errors import PluginError as PluginError
from ibfem.errors import SolverError as SolverError
from ibfem.errors import StorageError as StorageError
from ibfem.formats.text import read_text as read_text
from ibfem.formats.waveform import read_waveform as read_waveform
from ibfem.hookspecs import hookimpl as hookimpl
from ibfem.mechanisms import ChannelModel as ChannelModel
from ibfem.mechanisms import Conditions as Conditions
from ibfem.mechanisms import Gate as Gate
from ibfem.mechanisms import GatedChannel as GatedChannel
from ibfem.mechanisms import MarkovChannel as MarkovChannel
from ibfem.mechanisms import MeanFieldChannel as MeanFieldChannel
from ibfem.mechanisms import Step as Step
from ibfem.mechanisms.chemistry import Binding as Binding
from ibfem.mechanisms.chemistry import Buffer as Buffer
from ibfem.mechanisms.chemistry import Pump as Pump
from ibfem.mechanisms.chemistry import Transport as Transport
from ibfem.mechanisms.importer import Importer as Importer
from ibfem.mechanisms.reactions import Reaction as Reaction
from ibfem.mechanisms.reactions import ReactionModel as ReactionModel
from ibfem.mechanisms.reactions import Readout as Readout
from ibfem.mechanisms.reactions import Substance as Substance
from ibfem.mechanisms.stimulus import Drive as Drive
from ibfem.mechanisms.stimulus import Stimulus as Stimulus
from ibfem.results import Run as Run
from ibfem.results import load_run as load_run
from ibfem.scenario.entries import Channels as Channels
from ibfem.scenario.scenario import Scenario as Scenario
from ibfem.simulation.running import simulate as simulate
from ibfem.simulation.stepping import Simulation as Simulation
from ibfem.studies.clamp.clamping import clamp as clamp
from ibfem.studies.ensemble.result import EnsembleResult as EnsembleResult
from ibfem.studies.ensemble.result import load_ensemble as load_ensemble
from ibfem.studies.ensemble.running import simulate_ensemble as simulate_ensemble
from ibfem.studies.summary import check as check
from ibfem.support.interrupts import Interrupted as Interrupted
from ibfem.support.ions import ion_name as ion_name
from ibfem.support.settings import InputFile as InputFile
from ibfem.viz import render as render

__version__: str
