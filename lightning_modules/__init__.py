"""Exports one LightningModule for each method, its settings, and the base classes for a method of your own.

This is the one list that a new method joins. Its networks, losses and planners live in `foreroad.methods`.
"""

from foreroad.aliases import add_old_names
from foreroad.methods.critic_smc.driving.planner import CriticSettings
from foreroad.methods.critic_smc.losses import SoftQ, Survival
from foreroad.methods.lets_drive.losses import Entropy
from foreroad.methods.mb2po.settings import FineTuning, Mb2poNetworks
from foreroad.methods.travl.losses import ValueLearning
from foreroad.runs.export.entity_spec import entity_export_spec
from foreroad.runs.modules.method import ExportSpec, LogEvaluation, Method
from foreroad.runs.modules.online_method import CollectionRound, OnlineMethod

from .critic_smc import CriticSmcModule
from .driving_critic import DrivingCriticModule
from .forecaster import DriverModule, ForecasterModule
from .holos import HolosModule
from .lets_drive import LetsDriveModule
from .mb2po import Mb2poModule
from .sequence_policy import SequencePolicyModule
from .splt import SpltModule
from .travl import TravlModule

__all__ = [
    "CollectionRound",
    "CriticSettings",
    "CriticSmcModule",
    "DriverModule",
    "DrivingCriticModule",
    "Entropy",
    "ExportSpec",
    "FineTuning",
    "ForecasterModule",
    "HolosModule",
    "LetsDriveModule",
    "LogEvaluation",
    "Mb2poModule",
    "Mb2poNetworks",
    "Method",
    "OnlineMethod",
    "SequencePolicyModule",
    "SoftQ",
    "SpltModule",
    "Survival",
    "TravlModule",
    "ValueLearning",
    "entity_export_spec",
]
add_old_names(globals())
