"""What `dpfw simulate` makes."""

from dpfw.config.section import Section


class SimulateConfig(Section):
    pass
