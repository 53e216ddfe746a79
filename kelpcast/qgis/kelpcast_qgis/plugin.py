"""The plug-in's registration with QGIS: a Processing provider, and a button for drawing a zone."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsApplication, QgsProcessingProvider

from .algorithms import CheckAlgorithm, CommandAlgorithm, ZoneAlgorithm
from .process import COMMAND_SETTING
from .scenario_builder import ScenarioAlgorithm


class Provider(QgsProcessingProvider):
    """The Processing provider of kelpcast's algorithms and its program path setting."""

    def id(self) -> str:
        return "kelpcast"

    def name(self) -> str:
        return "kelpcast"

    def load(self) -> bool:
        from processing.core.ProcessingConfig import ProcessingConfig, Setting

        text = "The kelpcast program (leave empty to search for it)"
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        ProcessingConfig.addSetting(Setting(self.name(), COMMAND_SETTING, text, "", valuetype=Setting.FILE))
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        from processing.core.ProcessingConfig import ProcessingConfig

        ProcessingConfig.removeSetting(COMMAND_SETTING)

    def loadAlgorithms(self) -> None:
        commands = [CommandAlgorithm(name) for name in ("run", "plan", "compare", "cull", "monitor")]
        for algorithm in (ScenarioAlgorithm(), CheckAlgorithm(), ZoneAlgorithm(), *commands):
            self.addAlgorithm(algorithm)


class Plugin:
    """The plug-in object, whose methods QGIS calls at start-up and shutdown."""

    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: Provider | None = None
        self.zone_tool: Any = None

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        from .zone_tool import ZoneDrawingTool  # qgis_process has no windows

        self.initProcessing()
        self.zone_tool = ZoneDrawingTool(self.iface)

    def unload(self) -> None:
        if self.zone_tool:
            self.zone_tool.remove()
        if self.provider:
            QgsApplication.processingRegistry().removeProvider(self.provider)
