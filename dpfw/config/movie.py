"""What is known about a movie, in a microscopist's terms."""

from dpfw.config.section import Section


class MovieConfig(Section):
    pass
