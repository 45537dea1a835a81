"""From a movie to a problem, and from its curves to tracks."""
