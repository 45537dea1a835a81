"""How a long or wide movie is cut into pieces."""

from dpfw.config.section import Section


class WindowsConfig(Section):
    pass
